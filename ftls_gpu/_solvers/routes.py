"""The choice among the exact methods, by the back end's estimates."""

from typing import NamedTuple

from .._problem import Problem
from . import gram, iterative, qr, refinement, shortcuts, svd
from .fit import Request
from .spectrum import Demand, Way
from .tiny import TINY_ENTRIES

#: From this many columns on, a k×k matrix is a last resort if only a few directions are kept.
WIDE = 1000
_DIAGONAL_GAIN = 3


class Route(NamedTuple):
    method: str
    way: Way
    demand: Demand

    @property
    def may_give_up(self) -> bool:
        return self.method == "iterative" and self.way is not Way.PLAIN


def routes(problem: Problem, request: Request, asked: str, probe: bool = True) -> list[Route]:
    """What to try, in order. The last one always gives an answer. To ``probe`` is to look at a few of the rows."""
    if asked == "auto" and problem.m * problem.k <= TINY_ENTRIES:
        return [Route("qr", Way.PLAIN, qr.demand(problem))]
    pilot = gram.Pilot(problem, request)
    for gram_way in gram.ways(problem, request, pilot):
        order = _routes(problem, request, asked, gram_way)
        # The rows are looked at only for a way that would come first.
        in_single = gram_way[0] in (Way.ROUGH, Way.AUDITED)
        if not in_single or (order[0].way is gram_way[0] and (not probe or pilot.allows(gram_way[0]))):
            break
    return order


def _routes(problem: Problem, request: Request, asked: str, gram_way: tuple[Way, Demand]) -> list[Route]:
    rank, found = max(request.rank, 1), []
    if asked in ("auto", "gram"):
        found.append(Route("gram", *gram_way))
    if asked in ("auto", "qr"):
        found.append(Route("qr", Way.PLAIN, qr.demand(problem)))
    if asked in ("auto", "iterative"):
        refined = shortcuts.exact_demand(problem) if refinement.applies(problem, request) else None
        if refined and problem.fits(refined.numbers):
            found.append(Route("iterative", Way.REFINED, refined))
        found.append(Route("iterative", Way.PLAIN, iterative.demand(problem, rank)))
    if asked == "svd":
        found.append(Route("svd", Way.PLAIN, svd.demand(problem)))
    return _with_diagonal(problem, request, asked, _in_order(problem, rank, found) if asked == "auto" else found)


def _with_diagonal(problem: Problem, request: Request, asked: str, order: list[Route]) -> list[Route]:
    """It gives no standard errors, and often no answer, so it goes first only where it would save much."""
    if asked not in ("auto", "iterative") or problem.k < WIDE or not refinement.applies(problem, request):
        return order
    demand, rival = shortcuts.diagonal_demand(problem), order[0].demand
    worthwhile = _DIAGONAL_GAIN * demand.seconds < rival.seconds or not problem.fits(rival.numbers)
    return [Route("iterative", Way.DIAGONAL, demand)] * worthwhile + order


def _in_order(problem: Problem, rank: int, found: list[Route]) -> list[Route]:
    found.sort(key=lambda route: route.demand.seconds)
    if problem.k >= max(WIDE, 20 * rank) and problem.m >= problem.k:
        found.sort(key=lambda route: route.method != "iterative")
    order = [route for route in found if problem.fits(route.demand.numbers)]
    # QR cannot fail, so nothing comes after it.
    order = order[: next((place + 1 for place, route in enumerate(order) if route.method == "qr"), None)]
    while order and order[-1].may_give_up and not all(route.may_give_up for route in order):
        order.pop()
    if all(route.may_give_up for route in order):
        order.append(min((route for route in found if not route.may_give_up), key=lambda route: route.demand.numbers))
    return order
