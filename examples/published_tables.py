"""The published figures of two built-in models beside the computed ones. A star marks a slip in the published one."""

import math

from scipy import stats

from markovnet.models import time_reserve_loss as loss
from markovnet.models.repairable_element import CouplingBound, Element


def compare(title, published, computed):
    """Two figures agree if they are within one unit of the last published digit."""
    print(f"{title}\n  published", *(f"{figure:>8} " for figure in published.split()))
    cells = []
    for figure, value in zip(published.split(), computed, strict=True):
        digits = len(figure.partition(".")[2])
        cells.append(f"{value:8.{digits}f}" + (" " if abs(value - float(figure)) <= 1.001 * 10**-digits else "*"))
    print("  computed ", *cells)


found = loss.SYSTEM.formula(loss.SYSTEM.read()).measures
for measure, with_reserve, without in [
    ("busy_distribution", ".101 .236 .274 .212 .122 .056", ".115 .253 .276 .200 .109 .047"),
    ("mean_sojourn_by_busy", "2 1.401 1.075 .871 .730 .915", "2 1.374 1.044 .841 .703 .863"),
    ("completion_probability", ".9125 .772 .7133 .7163 .7072", ".821 .636 .600 .609 .628"),
]:
    compare(f"five channels: {measure}", with_reserve, found[measure])
    compare("  without the reserve", without, found[f"{measure}_without_reserve"])
served = found["served_probability"], found["served_probability_without_reserve"]
compare("  served, with and without", "0.725 0.63", served)

bound, epsilons = CouplingBound(Element(stats.expon(), 1, start="down"), theta=1), (0.1, 0.01, 0.001)
compare("fixed repair: R, q, alpha", "1.618 0.9243 0.03899", (bound.window, bound.miss_probability, bound.alpha_max))
compare("  K at alpha = 0, .01, .02, .03", "13.203 18.414 29.154 63.873", map(bound.constant, (0, 0.01, 0.02, 0.03)))
settling = [bound.settling_time(epsilon) for epsilon in epsilons]
compare("  settling bounds", "90.213 118.993 147.025", settling)
compare("  the same with a base-10 logarithm", "90.213 118.993 147.025", (time / math.log(10) for time in settling))

element = Element(stats.expon(scale=1 / 0.7), stats.weibull_min(2), start="down")
bound = CouplingBound(element, theta=1 / 0.7)
figures = element.limit, bound.window, bound.constant(0), bound.alpha_max
compare("Weibull repair: limit, R, K(0), alpha", "0.6171 2.3115 13.203 0.04117", figures)
