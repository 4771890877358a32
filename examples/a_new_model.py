"""A call centre in which callers give up, and some try again later."""

from scipy import stats

import markovnet as mn

m = mn.Model("call centre")
agents, calls = m.param("agents", 3), m.param("calls", 0.6)
callers, retrying = m.int("callers", 0, 10), m.int("retrying", 0, 15)
talk = m.clock("talk", stats.gamma(2, scale=2), copies=mn.minimum(callers, agents))
hang_up, try_later = {callers: callers - 1}, {callers: callers - 1, retrying: mn.minimum(retrying + 1, 15)}

m.rule("call", when=callers < 10, rate=calls, then={callers: callers + 1})
m.rule("call again", when=callers < 10, rate=retrying / 20, then={callers: callers + 1, retrying: retrying - 1})
m.rule("finish", delay=talk, then=hang_up)
m.rule("give up", when=callers > agents, rate=(callers - agents) / 3, then=[(0.6, hang_up), (0.4, try_later)])


def service(chain):
    steady = chain.stationary()
    return {"served": steady.throughput("finish") / 0.6, "all busy": steady.prob(callers >= agents)}


print(m)
print(mn.sweep(m, service, {"agents": [2, 3, 4, 5]}))
