"""The `rarely` command."""

import json
import math
import os
import re
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import product
from pathlib import Path
from typing import Any, NoReturn

import rarely
from rarely._checks import BEYOND, reads_beyond
from rarely._deadline import OutOfTimeError, limited, time_left
from rarely._files._names import as_states, tidy
from rarely._jit import Bools
from rarely._options import planned
from rarely._problem import Problem
from rarely._solver._ordering import TooLargeError

_EXACT_SHARE = 0.3  # of --seconds, so that an estimate can still be tuned
_MOST_ROWS = 10**6  # of a range; more are a slip
_STATES = """\
A state is given by its name, by a label from the file, or by its index from 0 if no name is a
number. --target and --avoid may be repeated or take a list such as 3,4,5, and '!LABEL' means
every state without that label.

examples:
  rarely hitting dice.tra --start init --target six
  rarely hitting rates.csv --kind ctmc --start up --target down --avoid up --json
  rarely hitting rates.csv --start up --target down --time 8760
  rarely occupancy rates.csv --start up --target down"""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see '{self.prog} --help')")


def _parser() -> _Parser:
    parser = _Parser(prog="rarely", description="Probabilities of rare events.")
    parser.add_argument("--version", action="version", version=f"rarely {rarely.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[..., None], about: str, description: str, epilog: str = "") -> Any:
        """The parser of the command that has the name of `run`."""
        made = commands.add_parser(
            run.__name__.lstrip("_"),
            help=about,
            description=description,
            epilog=epilog,
            formatter_class=RawDescriptionHelpFormatter,
        )
        made.set_defaults(run=run)
        return made

    hitting = command(
        _hitting,
        "the exact probability that a Markov chain enters a set of states",
        "Print the exact probability of entering --target before --avoid.",
        _STATES,
    )
    occupancy = command(
        _occupancy,
        "the exact share of time that a Markov chain spends in a set of states",
        "Print the exact long-run share of time in --target, or its probability at --time.",
        _STATES,
    )
    for add in hitting.add_argument, occupancy.add_argument:
        add(
            "file",
            metavar="FILE",
            help="CSV, TSV, xlsx, xls, ods, mtx, tra, pexp or drn; may be packed",
        )
        add("--start", metavar="S", required=True, help="the first state")
        add("--target", "--t", metavar="T", required=True, action="append", help="a set of states")
        add(
            "--kind",
            metavar="K",
            help="dtmc for probabilities, ctmc for rates, if FILE does not say",
        )
        add(
            "--labels",
            metavar="FILE",
            help="the label file, if it is not the .lab beside the chain",
        )
        add("--json", action="store_true", help="print the value (a string) and its log10 as JSON")

    time = _number("a number from 0 up", lambda x: x >= 0)
    steps = _number("a whole number of steps", lambda x: x >= 0 and x % 1 == 0)
    occupancy.add_argument(
        "--time", metavar="T", type=time, default=math.inf, help="in the rates' units or in steps"
    )
    hitting.add_argument(
        "--avoid",
        metavar="A",
        action="append",
        default=[],
        help="the states that end a path; give the start for 'before returning'",
    )
    add = hitting.add_mutually_exclusive_group().add_argument
    add("--time", metavar="T", type=time, help="by time T, in the rates' units or in steps")
    add("--within", metavar="N", type=steps, help="at most N steps (jumps, for rates)")
    add("--mean-time", action="store_true", help="print the mean time until the target instead")

    add = command(
        _query,
        "a property of a model in the PRISM language, exact or estimated",
        "Print the exact answer if the model can be solved, and else an estimate.",
        "example: rarely query pumps.prism 'P=? [ F<=8760 \"down\" ]' --const count=6",
    ).add_argument
    error = _number("a number", lambda x: not math.isnan(x))
    add("model", metavar="MODEL", help="a dtmc or ctmc in the PRISM language")
    add("query", metavar="QUERY", help="a property, or a file of them")
    add("--const", metavar="N=16", action="append", default=[], help="or A=1,B=2; or 4:8, 0:2:8")
    add("--explain", action="store_true", help="add the sensitivities and the likeliest ways")
    add(
        "--estimate", "--e", action="store_true", help="simulate, without trying to list the states"
    )
    add("--rel-error", metavar="E", type=error, help="of an estimate; 0.01 by default")
    add("--seconds", metavar="T", type=time, default=math.inf, help="at most, for each answer")
    add("--seed", "--s", "--se", metavar="S", type=int, help="makes an estimate repeatable")
    add("--workers", metavar="W", type=int, default=1, help="threads that simulate")
    add("--json", action="store_true", help="print an object; for a file, a list of them")

    command(
        _reproduce,
        "run the notebooks, and write them with their figures and tables",
        "Run the notebooks, and write them with their figures and tables.",
    ).add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder")
    return parser


def _number(wanted: str, is_right: Callable[[float], bool]) -> Callable[[str], float]:
    """A reader of an option's number."""

    def read(text: str) -> float:
        with suppress(ValueError):
            number = float(text)
            if reads_beyond(text):
                raise ArgumentTypeError(f"{text:.40} {BEYOND}")
            if number and number.is_integer() and Decimal(text) == int(Decimal(text)):
                number = int(Decimal(text))  # all its digits, which a periodic chain tells apart
            if is_right(number):
                return number
        raise ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return read


def _meant(chain: rarely.Chain, text: str) -> object:
    """The name, label or index that `text` spells, or None."""
    name = tidy(text)
    for state in (text, name, *as_states([name] if name else [])):
        if state in chain.labels or chain._find(state) is not None:
            return state
    return None


def _states(chain: rarely.Chain, option: str, texts: list[str]) -> Bools:
    """The mask of the states that an option's values name."""
    chosen = chain._select(option, [])
    for text in texts:
        state = _meant(chain, text)
        if state is not None:
            chosen |= chain._select(option, state)
        elif "," in text:
            chosen |= _states(chain, option, text.split(","))
        elif text.startswith("!"):
            chosen |= ~_states(chain, option, [text[1:]])
        else:
            chain._select(option, text)  # refuses it, listing the states and labels
    return chosen


def _asked(options: Namespace) -> tuple[rarely.Chain, object, Bools]:
    """The chain, the start and the target."""
    if re.search(r"\.(prism|[psn]m)(\.gz)?$", options.file):
        raise ValueError(f"{options.file} is a model in the PRISM language; use 'rarely query'")
    chain = rarely.Chain.read(options.file, kind=options.kind, labels=options.labels)
    start = _meant(chain, options.start)
    start = chain.states[chain._one("--start", options.start if start is None else start)]
    return chain, start, _states(chain, "--target", options.target)


def _print(options: Namespace, name: str, value: Any) -> None:
    print(json.dumps(_fields(name, value)) if options.json else value)


def _hitting(options: Namespace) -> None:
    if options.mean_time and options.avoid:
        raise ValueError("--mean-time counts every path to the target, so it takes no --avoid")
    chain, start, target = _asked(options)
    avoid = _states(chain, "--avoid", options.avoid)
    problem = rarely.Hitting(chain, start, target, avoid, within=options.within, time=options.time)
    if options.mean_time:
        _print(options, "mean_time", problem.mean_time())
    else:
        _print(options, "probability", problem.exact())
    if options.within is not None and chain._exit_rates is not None:
        _say("note", "--within counts jumps; for a deadline in the rates' units, use --time")


def _occupancy(options: Namespace) -> None:
    _print(options, "probability", rarely.Occupancy(*_asked(options), time=options.time).exact())


def _constants(texts: list[str]) -> dict[str, str]:
    """The values of --const by name. A comma in brackets is part of a value."""
    constants: dict[str, str] = {}
    for text in filter(None, re.split(r",(?![^()]*\))", ",".join(texts))):
        name, _, value = map(str.strip, text.partition("="))
        if not (name and value):
            raise ValueError(f"--const takes a name and a value, as in N=16, not {text!r}")
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value) and reads_beyond(value):
            raise ValueError(f"--const {name}: {value:.40} {BEYOND}")
        if constants.setdefault(name, value) != value:
            raise ValueError(f"--const gives {name} two values")
    return constants


def _range(text: str) -> list[str]:
    """The values of start:end or start:step:end, in decimals so that 0:0.1:0.3 ends at 0.3."""
    with suppress(ArithmeticError, ValueError):
        start, *steps, end = map(Decimal, text.split(":"))
        [step] = steps or [Decimal(1)]
        if 0 <= (last := (end - start) / step) < _MOST_ROWS:
            return [f"{start + i * step:g}" for i in range(int(last) + 1)]
    raise ValueError(
        f"--const: {text} is no range such as 4:8 or 0:100:1000 (start:step:end), of numbers "
        "that lead to the end in under a million steps"
    )


def _query(options: Namespace) -> None:
    from rarely.models._query import Properties, one_line  # which no other command needs

    sampling = {"rel_error": options.rel_error, "rng": options.seed, "workers": options.workers}
    planned(**sampling)  # so that a slip here is not found only after a long wait
    constants = _constants(options.const)
    ranges = {name: _range(text) for name, text in constants.items() if re.match(r"[^?]*:", text)}
    rows = [dict(zip(ranges, row, strict=True)) for row in product(*ranges.values())]
    constants |= rows[0]
    query = options.query
    in_file = os.path.exists(query)
    if not (in_file or re.search(r"[\[?]", query)):
        raise ValueError(f"{query!r} is neither a file nor a property like P=? [ F x>3 ]")
    properties = Properties(Path(query) if in_file else query)
    own = {name: constants.pop(name) for name in properties.constants & set(constants)}
    spare = [name for name in constants if name in re.findall(r"\w+", properties.text)]
    first = rarely.Model._read(options.model, constants, spare)
    named = in_file or len(properties.asked) > 1
    results = []
    for asked, row in product(properties.asked, rows):
        if row is rows[0]:
            sampling["scheme"] = None
        try:
            with warnings.catch_warnings(record=True) as caught:
                changes = {name: row[name] for name in row.keys() - own}
                model = first.with_constants(**changes) if changes else first
                given = {name: row.get(name, own[name]) for name in own}
                problem = properties.problem(asked, model._rules, model._scope, given)
                with limited(options.seconds):
                    line, result = _answer(problem, options, sampling)
                if options.explain:
                    with limited(options.seconds):
                        why = problem.explain(**sampling | {"scheme": None})
                    line += f"\n{why}"
                    result |= {key: getattr(why, key) for key in ("sensitivity", "errors", "ways")}
        except ValueError as error:
            if not (ranges or properties.asked[1:]):
                raise
            line = f"no answer: {error}"
            result = {"error": str(error)}
        notes = [str(warning.message) for warning in caught]
        extras = {"constants": {name: float(row[name]) for name in row}, "warnings": notes}
        results.append({"query": one_line(asked)} | {k: x for k, x in extras.items() if x} | result)
        heading = f"{one_line(asked)}: " * named + "".join(f"{x}={row[x]}: " for x in row)
        if not options.json:
            print(heading + line, flush=True)
        for note in notes:
            _say("warning", heading + note)
    if options.json:
        print(json.dumps(results if named or ranges else results[0]))
    failed = sum("error" in result for result in results)
    if failed:
        raise ValueError(f"{failed} of the {len(results)} properties got no answer")


def _answer(problem: Problem, options: Namespace, sampling: dict[str, Any]) -> tuple[str, Any]:
    """A line and a JSON object, either of which says how the answer was found.

    An estimate leaves its scheme in `sampling`, to start the tuning of the next row.
    """
    if not options.estimate:
        with suppress(TooLargeError, OutOfTimeError), limited(_EXACT_SHARE * time_left()):
            value = problem.exact()
            fields = _fields("value", value)
            return f"{fields['value']} (exact)", {"method": "exact", **fields}
    estimate = problem.estimate(**sampling)
    sampling["scheme"] = estimate.scheme
    return f"{estimate._headline()}{estimate._ending} (estimate)", {
        "method": "estimate",
        **_fields("value", getattr(estimate, "_word", estimate.value)),
        "relative_error": estimate.relative_error if estimate.relative_error < math.inf else None,
        "interval": [str(end) for end in estimate.interval()],
        "n": estimate.n,
        "warnings": estimate.warnings,
    }


def _fields(name: str, value: rarely.LogFloat | bool | str) -> dict[str, Any]:
    if isinstance(value, bool | str):  # the answer to a bound
        return {name: str(value).lower(), "log10": None}
    # JSON has no infinities, and its numbers stop at 1e-308.
    return {name: str(value), "log10": value.log10 if math.isfinite(value.log10) else None}


def _reproduce(options: Namespace) -> None:
    try:
        from rarely.compendium._reproduce import reproduce

        reproduce(options.folder)
    except ImportError as error:
        raise ValueError(
            f"reproduce needs the notebooks extra ({error}). Install it from the path or git URL "
            'that rarely came from, such as: pip install ".[notebooks]"'
        ) from None


def _say(kind: str, message: object) -> None:
    print(f"rarely: {kind}:", *str(message).splitlines(), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status, which is 2 for a user's mistake."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rarely.RarelyWarning)
            options = _parser().parse_args(arguments)
            options.run(options)
    except ValueError as error:
        _say("error", error)
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError:
        _say("error", "there is not enough memory for this model")
    except KeyboardInterrupt:
        return 130
    else:
        for warning in caught:
            _say("warning", warning.message)
        return 0
    return 2


if __name__ == "__main__":
    sys.exit(main())
