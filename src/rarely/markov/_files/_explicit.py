"""The explicit formats of PRISM and Storm: transitions, labels and DRN."""

import re
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from rarely._checks import warn
from rarely._jit import Ints
from rarely.markov._files._model import Model
from rarely.markov._files._numbers import number
from rarely.markov._files._source import Source

Lines = Iterator[tuple[int, str]]
_SECTION = re.compile(r"\s*# (States|Labels|Reward)")
_STATE = re.compile(r"\s*state\s+(\d+)\s*(?:!(\S+))?\s*(?:\[[^]]*\])?\s*(?:!(\S+))?([^\[]*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def read_tra(source: Source) -> Model:
    """A `.tra` file of either tool, or PRISM's `.pexp`."""
    model, lines = Model(source.name), enumerate(source.lines(), 1)
    promised = _tra_header(model, lines)
    add, line, section = model.add, 1, None
    for line, text in lines:
        words = text.split()
        if not words or words[0][0] == "#":
            if section := _SECTION.match(text):
                break
            continue
        try:
            if ":" in words[1]:
                for entry in words[1:]:
                    value, target = entry.split(":")[:2]
                    add(int(words[0]), int(target), number(value), line)
            elif len(words) == 3 or (len(words) == 4 and words[3][0] not in "0123456789."):
                add(int(words[0]), int(words[1]), number(words[2]), line)
            else:
                raise IndexError
        except (ValueError, IndexError, OverflowError) as error:
            if len(words) > 1 or promised is None or not words[0].isdecimal():  # not an empty row
                raise _unreadable(model, line, text, "from to value", error) from None
    if promised is None and model.values:
        size = max(int(np.max(model.sources)), int(np.max(model.targets)), 0) + 1
        model.check_size(line, size)
        model.states = range(size)
    elif promised is not None and promised != len(model.values):
        fault = "is truncated" if len(model.values) < promised else "has too many lines"
        count = f"its header promises {promised:,} transitions, not {len(model.values):,}"
        raise model.error(line, f"the file {fault}: {count}")
    model.check_moves()
    if promised is None:  # Storm states no count, so only a missing state can show a cut
        if (last := int(np.max(model.sources))) < len(model.states) - 1:
            fault = f"the file ends before state {last + 1}, so it seems truncated"
            raise model.error(line, f"{fault}. A state that is never left moves to itself.")
        model.warn_of_dead_ends()
    if section and (section[1] == "Labels" or any(t.startswith("# Labels") for _, t in lines)):
        model.labels = read_labels(source.name, lines, len(model.states))
    return model


def _tra_header(model: Model, lines: Lines) -> int | None:
    """Read up to the first transition; the number of them, if the file promises one."""
    for line, text in lines:
        words = text.split()
        if declared := re.match(r"\s*# Transitions \((\w+)\)", text):
            model.declare(line, declared[1])
        elif not words or words[0][0] == "#":
            continue
        elif len(words) == 1 and words[0].isalpha():
            model.declare(line, words[0])
            return None
        elif len(words) == 2 and all(re.fullmatch(r"\d{1,40}([eE]\+?\d\d?)?", w) for w in words):
            states, transitions = (int(Decimal(word)) for word in words)
            model.check_size(line, states, transitions)
            model.states = range(states)
            return transitions
        elif len(words) == 3 and "".join(words).isdecimal():
            raise model.error(line, "a header of three numbers means a decision process (MDP)")
        else:
            raise _unreadable(model, line, text, "states transitions', 'dtmc' or 'ctmc")
    raise ValueError(f"{model.name} holds no transitions")


def _unreadable(model: Model, line: int, text: str, form: str, error: object = "") -> ValueError:
    cause = f": {error}" if str(error).startswith("'") else ""  # only those of number() are clear
    cut = "" if text.endswith("\n") else ". The file seems truncated."
    return model.error(line, f"expected '{form}', not {text.strip()!r:.60}{cause}{cut}")


def read_labels(name: str, lines: Lines, size: int) -> dict[str, Ints]:
    """A label file of either tool, or the labels section of a `.pexp`."""
    model = Model(name)
    names: dict[str, str] = {}  # by the word that stands for each
    members: dict[str, list[int]] = defaultdict(list)
    declaring = False
    for line, text in lines:
        words = text.replace(":", " ", 1).split()
        if not words or words[0][0] == "#":
            declaring = text.strip() == "#DECLARATION" or (declaring and text.strip() != "#END")
            if names and _SECTION.match(text):
                break
        elif declaring:
            names.update((word, word) for word in text.split())
        elif not names and re.fullmatch(r'(\s*\d+="[^"]*")+\s*', text):
            names.update(re.findall(r'(\d+)="([^"]*)"', text))
        elif not names:
            raise _unreadable(model, line, text, "0=\"init\" ...' or '#DECLARATION")
        elif not words[0].isdecimal() or (len(words) == 1 and not text.endswith("\n")):
            raise _unreadable(model, line, text, "state: labels")
        elif (state := int(words[0])) >= size:
            raise model.error(line, f"there is no state {state} in a chain of {size:,} states")
        else:
            for word in words[1:]:
                if word not in names:
                    raise model.error(line, f"the label {word!r:.60} was not declared")
                members[names[word]].append(state)
    if declaring or not names:
        raise ValueError(f"{name} is empty or truncated: its labels are not declared")
    return {label: np.array(members[label], dtype=np.int64) for label in names.values()}


def read_drn(source: Source) -> Model:
    """Storm's direct encoding, in which each state carries its labels."""
    model, lines = Model(source.name), enumerate(source.lines(), 1)
    line, placeholders = _drn_header(model, lines)
    members: dict[str, list[int]] = defaultdict(list)  # by the text that lists the labels
    add, state, actions, exit_rate = model.add, -1, 0, None
    for line, text in lines:
        words = text.split()
        try:
            if not words or words[0][0] == "/":
                continue
            if words[0] == "action":
                actions += 1
            elif words[0] != "state":
                target, value = text.split(":")
                value = value.strip()
                add(state, int(target), number(placeholders.get(value, value)), line)
            elif (match := _STATE.fullmatch(text)) and int(match[1]) == state + 1:
                state, actions, exit_rate = state + 1, 0, match[2] or match[3]
                members[match[4]].append(state)
            else:
                raise ValueError
        except (ValueError, OverflowError) as error:
            form = f"target : value' or 'state {state + 1}"
            raise _unreadable(model, line, text, form, error) from None
        if actions > 1:
            raise model.error(line, f"state {state} has a choice of actions: a decision process")
    if state + 1 != len(model.states):
        fault = "is truncated" if state < len(model.states) else "has too many states"
        count = f"it promises {len(model.states):,} states, not {state + 1:,}"
        raise model.error(line, f"the file {fault}: {count}")
    model.check_moves()
    if not _is_whole(model, state, exit_rate):
        raise model.error(line, f"the file is truncated: state {state} lacks moves")
    labels: dict[str, list[int]] = defaultdict(list)
    for text, states in members.items():
        for quoted, bare in _LABEL.findall(text):
            labels[quoted or bare] += states
    model.labels = {label: np.unique(states) for label, states in labels.items()}
    return model


def _drn_header(model: Model, lines: Lines) -> tuple[int, dict[str, str]]:
    """Read up to `@model`; its line, and the value of each placeholder."""
    key = ""
    placeholders: dict[str, str] = {}
    for line, text in lines:
        text = text.strip()
        if text.startswith("@"):
            key, text = re.split(r"[:\s]+|$", text, maxsplit=1)
        if key == "@model":
            if not model.kind or not model.states:
                raise model.error(line, "@type and @nr_states must come before @model")
            return line, placeholders
        if not text or text.startswith("//"):
            continue
        if key == "@type":
            model.declare(line, "MA" if text == "Markov Automaton" else text)
        elif key == "@parameters":
            raise model.error(line, f"the model has parameters ({text:.60}); give them values")
        elif key == "@placeholders":
            name, _, value = text.partition(":")
            placeholders[name.strip()] = value.strip()
        elif key == "@nr_states":
            if not re.fullmatch(r"\d{1,40}([eE]\+?\d\d?)?", text):
                raise model.error(line, f"@nr_states must be a whole number, not {text!r:.60}")
            model.check_size(line, size := int(Decimal(text)))
            model.states = range(size)
    raise ValueError(f"{model.name} is truncated, or is not DRN: it has no @model")


def _is_whole(model: Model, state: int, exit_rate: str | None) -> bool:
    """Do the state's moves add up to its exit rate, as far as that was printed?"""
    total = np.asarray(model.values)[np.asarray(model.sources) == state].sum()
    try:
        printed = Decimal(exit_rate or "")
        rounding = 0.5 * 10.0 ** int(printed.as_tuple().exponent)
    except (ArithmeticError, ValueError):  # none, or a fraction
        return bool(total)
    return bool(total or not printed) and float(printed) - total <= rounding + 1e-5 * total


def warn_of_open_end(source: Source, kind: str | None) -> None:
    """No sum shows that the last rate lost digits, but both tools end their last line."""
    if kind == "ctmc" and source.data[-1:] in b"0123456789.":
        warn(f"{source.name} has no last line end. If it is truncated, its last rate is wrong.")
