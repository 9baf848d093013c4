"""Static anti-windup: an LMI suggests gains, and the ordinary question proves them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.arguments import Array, positive
from .._support.deadline import OutOfTime, heed_deadline, lifted, winding_up, within
from .._support.progress import Progress, working
from ..analysis import analyze, ask, l2_gain
from ..claims import Gain
from ..claims.regional import LocalGain
from ..loop import Loop
from ..multipliers import Sector
from ..result import Result
from .windup_lmi import Synthesis
from .windup_loop import SaturatedLoop, unstable_pole
from .windup_result import AntiWindup
from .windup_search import suggestions

# A proof within this share of what the LMI promised leaves nothing for another gain to find.
_AS_PROMISED = 0.01


def anti_windup(
    plant: Any,
    controller: Any,
    limit: Any,
    *,
    up_to: float | None = None,
    time_limit: float | None = None,
) -> AntiWindup:
    """Return a static anti-windup gain, with a proved bound on the L2 gain from r to r - y.

    The loop is ``u = controller(r - y)`` and ``y = plant(sat u)``. The gain feeds ``u - sat u``
    into the controller's state and output, so the loop is unchanged while nothing saturates.

    Parameters
    ----------
    plant : LTI system, tuple, array_like or Loop
        An uncertain plant is designed for at its nominal values, and proved for all of them.
    controller : LTI system, tuple or array_like
        It has to stabilise the plant when nothing saturates.
    limit : float or array_like
        As for `saturation`: a positive number, a pair ``(lower, upper)``, or a list with one of
        these for each control.
    up_to : float, optional
        Design only for r of L2 norm up to this, from rest. A plant that is not stable needs it.
    time_limit : float, optional
        Seconds after which the best design that has been proved is returned, with a note. On
        Ctrl-C the KeyboardInterrupt has that as its attribute `result`.

    Returns
    -------
    AntiWindup
        A `Design`: the result of `l2_gain` on the closed loop. `gain` has a row for each state of
        the controller and then for each control. `controller` replaces the given one in
        `control.interconnect`, and its output is already saturated.

    Examples
    --------
    >>> import control as ct, iqcctrl as iqc
    >>> plant, pi = ct.tf(1, [1, 1]), ct.tf([2, 4], [1, 0])
    >>> design = iqc.anti_windup(plant, pi, 1)
    >>> round(design.value, 2), design.certificate.verify()
    (1.0, True)
    >>> iqc.anti_windup(ct.tf(1, [1, 0]), pi, 1, up_to=0.5).certified
    True
    """
    up_to = None if up_to is None else positive("up_to", up_to)
    time_limit = None if time_limit is None else positive("time_limit", time_limit)
    with working("anti_windup") as progress:
        saturated = SaturatedLoop(plant, controller, limit)
        search = _Search(saturated, up_to, getattr(controller, "name", None))
        try:
            with within(time_limit):
                search.run(progress)
                cut = "time_limit ran out" if winding_up() else None
        except OutOfTime:
            cut = "time_limit ran out"
        except KeyboardInterrupt as interrupt:
            design = vars(interrupt)["result"] = search.design("the search was interrupted")
            vars(interrupt).pop("__notes__", None)  # those were about one candidate
            if design:
                interrupt.add_note(f"This exception's `result` holds what was proved:\n{design}")
            raise
        return search.design(cut)


class _Search:
    """Tries one gain after another, and can at any moment give the best that it has proved."""

    def __init__(self, saturated: SaturatedLoop, up_to: float | None, name: str | None) -> None:
        self._saturated, self._up_to, self._name = saturated, up_to, name
        self._tried: list[tuple[Array, Result]] = []
        self._reason: str | None = None
        self._linear = saturated.unsaturated()
        self._plain = saturated.closed(np.zeros(saturated.gain_shape))
        if up_to is not None and not len(self._plain.system.A):
            raise ValueError("up_to needs a plant or controller with states; leave it out")

    def run(self, progress: Progress) -> None:
        if reason := self._obstacle():
            self._reason = reason
            return
        progress.detail = "designing"
        synthesis = Synthesis(self._linear, self._saturated.limits)
        for suggestion in suggestions(synthesis, self._up_to or math.inf):
            progress.detail = f"proving candidate {len(self._tried) + 1}"
            if not suggestion.gain.any():
                break
            value = self._prove(suggestion.gain, self._saturated.closed(suggestion.gain))
            # With no promise, the size does not fit, and a bolder gain would hardly change that.
            if value <= suggestion.bound * (1 + _AS_PROMISED) or winding_up():
                break
        progress.detail = "proving the loop with no compensation"
        none = np.zeros(self._saturated.gain_shape)
        if self._plain_may_win():
            self._prove(none, self._plain)
        else:
            self._tried.append((none, self._failure(self._plain, "it cannot match the best bound")))

    def _plain_may_win(self) -> bool:
        """Spare the loop with no compensation a long search that often finds nothing."""
        best = min((_bound(result) for _, result in self._tried), default=math.inf)
        if self._up_to is not None or best == math.inf:
            return True
        heed_deadline()
        return bool(analyze(self._plain, Sector()) or ask(self._plain, Gain(best)))

    def _obstacle(self) -> str | None:
        doubt = f" ({self._linear.doubt})" if self._linear.doubt else ""
        if pole := unstable_pole(self._linear):
            return (
                f"the loop has {pole} even when nothing saturates{doubt}, which anti-windup cannot "
                "change; stabilise it first, and mind that the controller reads r - y"
            )
        if self._up_to is None and (pole := unstable_pole(self._saturated.nominal)):
            return (
                f"the plant has {pole}, which a bounded control cannot hold with a finite gain for "
                "inputs of every size; give up_to=, the greatest L2 norm of r"
            )
        return None

    def _prove(self, gain: Array, loop: Loop) -> float:
        heed_deadline()
        if self._saturated.is_well_posed(gain, loop):
            try:
                result = l2_gain(loop, up_to=self._up_to)
            except KeyboardInterrupt as interrupt:
                if (so_far := vars(interrupt).get("result")) is not None:
                    self._tried.append((gain, so_far))
                raise
        else:
            heed_deadline()
            result = self._failure(
                loop,
                "the algebraic loop through the saturation is not shown to be well-posed; check "
                "the sign of the plant's feedthrough, or add a lag to the plant",
            )
        self._tried.append((gain, result))
        return _bound(result)

    def _failure(self, loop: Loop, reason: str) -> Result:
        claim = Gain() if self._up_to is None else LocalGain(None, self._up_to)
        return Result(claim.kind, loop, reason=reason, notes=loop.system.notes, _claim=claim)

    @lifted()
    def design(self, cut: str | None) -> AntiWindup:
        """Return the least bound, with the later gain in a tie; or why there is none."""
        history = tuple(_bound(result) for _, result in self._tried)
        if min(history, default=math.inf) == math.inf:
            return AntiWindup._of(self._unproved(cut), history=history)
        gain, result = min(reversed(self._tried), key=lambda pair: _bound(pair[1]))
        gain.setflags(write=False)
        return AntiWindup._of(
            result,
            notes=(*result.notes, *([f"{cut}, so a better design may exist"] if cut else [])),
            history=history,
            gain=gain,
            _controller=self._saturated.controller,
            _limits=self._saturated.limits,
            _name=self._name,
        )

    def _unproved(self, cut: str | None) -> Result:
        if self._reason or cut:
            return self._failure(self._plain, self._reason or f"{cut} before a design was proved")
        results = [result for _, result in self._tried]
        best = max(results, key=lambda result: getattr(result, "up_to", None) or 0)
        if getattr(best, "up_to", None):
            return best
        remedy = "; up_to= asks less, by bounding the size of r" * (self._up_to is None)
        return replace(
            best, reason=f"no static gain was proved{remedy}. With the best: {best.reason}"
        )


def _bound(result: Result) -> float:
    return math.inf if result.value is None else result.value
