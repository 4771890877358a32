"""From text to syntax trees, with errors that give the file, line and column."""

from __future__ import annotations

import functools
import io
import re
import sys
from dataclasses import dataclass
from typing import Any, NoReturn

import lark

from markovnet import cache
from markovnet.errors import InputError

MAX_BYTES, MAX_NESTING = 5_000_000, 100

_GRAMMAR = r"""
model: (KIND | constant | formula | label | global_ | module | renamed | rewards)*
properties: ((constant | label | formula) | named ";"?)*

constant: "const" [TYPE] NAME ["=" expr] ";" | OLD_TYPE NAME ["=" expr] ";"
formula: "formula" NAME "=" expr ";"
label: "label" STRING "=" expr ";"
global_: "global" variable
variable: NAME ":" (range | TYPE) ["init" expr] ";"
range: "[" expr ".." expr "]"
module: "module" NAME variable* command* "endmodule"
renamed: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
command: action expr "->" (branch ("+" branch)* | updates) ";"
action: "[" [NAME] "]"
branch: expr ":" updates
updates: update ("&" update)* | "true"
update: "(" PRIMED "=" expr ")"
rewards: "rewards" [STRING] earning* "endrewards"
earning: [action] expr ":" expr ";"

named: [STRING ":"] (chance | steady | reward)
chance: "P" test "[" (until | eventually | always | next) "]"
steady: "S" test "[" expr "]"
reward: "R" ["{" (STRING | INT) "}"] test "[" (long_run | instant | cumulative | reaching) "]"
test: "=" "?" | ORDER expr
until: expr "U" [window] expr
eventually: "F" [window] expr
always: "G" [window] expr
next: "X" expr
window: ORDER sum | "[" expr "," expr "]" -> between | "=" sum -> between
long_run: "S"
instant: "I" "=" expr
cumulative: "C" ORDER expr
reaching: "F" expr

?expr: implies | implies "?" implies ":" expr -> choice
?implies: iff ("=>" iff)*
?iff: either ("<=>" either)*
?either: both ("|" both)*
?both: negation ("&" negation)*
?negation: equality | "!" negation -> not_
?equality: relation (equal relation)*
?relation: sum (ORDER sum)*
?sum: product (plus product)*
?product: signed (times signed)*
?signed: power | "-" signed -> minus
?power: atom ("^" exponent)*
?exponent: atom | "-" atom -> minus
?atom: INT -> integer | REAL -> real | "true" -> true | "false" -> false | NAME -> name | STRING -> quoted
     | "(" expr ")" -> brackets | function "(" expr ("," expr)* ")" -> call
     | "func" "(" function ("," expr)+ ")" -> call
!function: "min" | "max" | "floor" | "ceil" | "round" | "pow" | "mod" | "log"
!equal: "=" | "!="
!plus: "+" | "-"
!times: "*" | "/"

KIND.2: /(ctmc|stochastic)\b/
TYPE.2: /(int|double|bool)\b/
OLD_TYPE.2: /(rate|prob)\b/
ORDER: /<=(?!>)|>=|<(?!=)|>/
PRIMED.3: /[A-Za-z_][A-Za-z0-9_]*'/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
REAL.2: /[0-9]*\.[0-9]+([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+/
INT: /[0-9]+/
STRING: /"[^"\n]*"/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""

_LEFT_OUT = {
    "model": (
        (r"\b(dtmc|mdp|pta|pomdp|popta|smg|csg|idtmc|imdp|probabilistic|nondeterministic)\b", "the model type `{}`"),
        (r"\b(?:end)(init|system|observables|invariant)\b", "the `{0} ... end{0}` block"),
    ),
    "properties": (
        (r"\b(filter|multi|Pmin|Pmax|Rmin|Rmax|W|E|A)\b(?=\s*[\[(=<>\"!]|\s+\w)", "the operator `{}`"),
        (r"\[[^\]\n]*\b([PSR])\s*(?:\{[^}\n]*\})?\s*[<>=][^\[\]\n]*\[", "a nested `{}` operator"),
        (r"\[\s*(C)\s*\]", "`{}` without a time bound"),
        (r"\b(X)\s*[<>\[]", "`{}` with a time bound"),
    ),
}


@dataclass(frozen=True)
class Text:
    """A source, and the name by which errors refer to it."""

    name: str
    content: str

    def fail(self, at: Any, problem: str) -> NoReturn:
        place = at.meta if isinstance(at, lark.Tree) else at
        where = f", line {place.line}, column {place.column}" if getattr(place, "line", None) else ""
        raise InputError(f"{self.name}{where}: {problem}") from None

    def _fail_at(self, offset: int, problem: str) -> NoReturn:
        line, column = self.content.count("\n", 0, offset) + 1, offset - self.content.rfind("\n", 0, offset)
        self.fail(lark.Token("", "", offset, line, column), problem)

    def parse(self, start: str) -> Any:
        bare, depth = re.sub(r'//[^\n]*|(?<=")[^"\n]*(?="[\s:=\]})&|;])', lambda m: " " * len(m[0]), self.content), 0
        for bracket in re.finditer(r"[()]", bare):
            depth += 1 if bracket[0] == "(" else -1
            if depth > MAX_NESTING:
                self._fail_at(bracket.start(), f"brackets are nested more than {MAX_NESTING} deep")
        try:
            return _parser().parse(self.content, start=start)
        except lark.UnexpectedInput as error:
            for pattern, construct in _LEFT_OUT[start]:
                if found := re.search(pattern, bare[:200_000] if start == "model" else bare[:20_000]):
                    opening = re.search(rf"(?m)^\s*({found[1]})\b", bare) if "block" in construct else None
                    self._fail_at((opening or found).start(1), f"{construct.format(found[1])} is not supported")
            token = getattr(error, "token", None)
            met = "end of text" if token is not None and token.type == "$END" else repr(str(token or error.char)[:30])  # type: ignore[attr-defined]
            self.fail(error, f"unexpected {met}" + _expected(getattr(error, "expected", ())))


def _expected(terminals: Any) -> str:
    patterns = [t.pattern.value for t in _parser().terminals if t.name in terminals and t.pattern.type == "str"]
    wanted = [symbol for symbol in (";", ")", "]", ":", "->", "endmodule") if symbol in patterns]
    return f"; is a {' or '.join(map(repr, wanted))} missing?" if 0 < len(wanted) <= 3 else ""


@functools.cache
def _parser() -> lark.Lark:
    key = cache.key_of(cache.version_of(__file__), lark.__version__, sys.version)
    if stored := cache.fetch(key):
        return lark.Lark.load(io.BytesIO(stored))
    parser, file = (
        lark.Lark(_GRAMMAR, parser="lalr", start=["model", "properties"], propagate_positions=True),
        io.BytesIO(),
    )
    parser.save(file)
    cache.store(key, file.getvalue())
    return parser
