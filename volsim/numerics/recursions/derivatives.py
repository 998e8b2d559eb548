"""Exact derivatives of a recursion, by forward-mode automatic differentiation.

A state gets a further state for each input that it depends on. Within a step, a term's differential
stays a short combination of other terms' differentials for as long as it has a single use. It is
spelt out input by input only where it is shared, which is about what one would do by hand.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from volsim.numerics.recursions.terms import (
    Delayed,
    Number,
    State,
    Term,
    Total,
    either,
    reachable,
    sources,
    where,
)

Partials = dict[int, Number]  # by the input's position. Those that are always zero are left out


def _slopes(term: Term) -> Iterator[tuple[Number, Number]]:
    """Each argument of a term, with the term's partial derivative with respect to it."""
    match term.op, term.args:
        case "add", (a, b):
            yield from ((a, 1.0), (b, 1.0))
        case "mul", (a, b):
            yield from [(a, 2 * a)] if a is b else ((a, b), (b, a))
        case "reciprocal", (a,):
            yield a, -(term * term)
        case "sqrt", (a,):
            yield a, 0.5 / term
        case "exp", (a,):
            yield a, term
        case "log", (a,):
            yield a, 1 / a
        case "abs", (a,):
            yield a, where(a < 0, -1.0, 1.0)
        case "floor", _:
            pass
        case "select", (a, b, x, y):
            yield from ((x, where(a < b, 1.0, 0.0)), (y, where(a < b, 0.0, 1.0)))
        case _:
            raise NotImplementedError(f"the derivative of {term.op}")


def _dependence(terms: list[Term], point: Sequence[Term]) -> dict[Number, int]:
    """For each term, a bit mask of the inputs with respect to which it has a derivative."""
    bits: dict[Number, int] = dict.fromkeys(terms, 0)
    bits |= {term: 1 << i for i, term in enumerate(point)}
    growing = True
    while growing:
        growing = False
        for term in terms:
            before = bits[term]
            for source in term.args[2:] if term.op in ("select", "either") else sources(term):
                bits[term] |= bits.get(source, 0)
            growing |= bits[term] != before
    return bits


def differentiate(roots: Sequence[Number], point: Sequence[Term]) -> list[Partials]:
    """The derivatives of each root with respect to the inputs in `point`."""
    terms = reachable(roots)
    bits = _dependence(terms, point)
    terms = [term for term in terms if bits[term]]
    uses = Counter(argument for term in terms for argument in set(term.args))
    states = [term for term in terms if isinstance(term, State | Delayed)]
    partials: dict[Number, Partials] = {term: {i: 1.0} for i, term in enumerate(point)}
    for state in states:
        own = (i for i in range(len(point)) if bits[state] >> i & 1)
        partials[state] = {i: State(0.0) if isinstance(state, State) else Delayed([]) for i in own}
    forms: dict[Number, dict[Number, Number]] = {term: {term: 1.0} for term in partials}

    def spell_out(term: Number) -> Partials:
        if term in forms and term not in partials:
            found = partials[term] = {}
            for base, weight in forms[term].items():
                for i, partial in partials[base].items():
                    found[i] = found.get(i, 0.0) + weight * partial
            forms[term] = {term: 1.0}
        return partials.get(term, {})

    def without_slopes(term: Term) -> Partials:
        if isinstance(term, Total):
            return {i: Total(x, term.count) for i, x in spell_out(term.each).items()}
        a, b, *branches = term.args
        x, y = map(spell_out, branches)
        return {i: either(a < b, x.get(i, 0.0), y.get(i, 0.0)) for i in x | y}

    wanted = {*roots, *(state.following for state in states)}
    for term in terms:
        if term.op in ("total", "either"):
            partials[term], forms[term] = without_slopes(term), {term: 1.0}
        elif term not in forms:
            form = forms[term] = {}
            for argument, slope in _slopes(term):
                for base, weight in forms.get(argument, {}).items():
                    form[base] = form.get(base, 0.0) + slope * weight
            if term in wanted or not term.varies or (len(form) > 1 and uses[term] > 1):
                spell_out(term)
    for state in states:
        *before, following = map(spell_out, sources(state))
        for i, partial in partials[state].items():
            if isinstance(partial, State):
                partial.initial, partial.following = before[0].get(i, 0.0), following.get(i, 0.0)
            elif isinstance(partial, Delayed):
                partial.history = [each.get(i, 0.0) for each in before]
                partial.following = following.get(i, 0.0)
    return [spell_out(root) for root in roots]


def gradients(roots: Sequence[Number], point: Sequence[Term]) -> list[Number]:
    """The same in one list, root after root, with the zeros."""
    return [each.get(i, 0.0) for each in differentiate(roots, point) for i in range(len(point))]


def with_slopes(
    inputs: Sequence[Term], results: Sequence[Number], outputs: Sequence[Number], k: int, of: int
) -> tuple[Sequence[Number], Sequence[Number]]:
    """A program's `derive`. The gradients in the first k inputs come after the outputs, for all of
    those, and after the results, for the first `of`."""
    point = inputs[:k]
    return [*results, *gradients(results[:of], point)], [*outputs, *gradients(outputs, point)]
