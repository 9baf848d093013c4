"""Sentences for the user on how a model was read, whose types tell the check what they mean."""

COPIES_OF_A_POLE = "the realisation of the {} may hold copies of a pole that entries share"


class Assumed(str):
    """The note of a change to a model whose effect is estimated, and not bounded."""

    @property
    def assumption(self) -> str:
        """The sentence that a certificate lists among its assumptions."""
        return str(self)


class Merged(Assumed):
    """The note of a realisation that is near to the user's transfer matrix, but not exactly it."""

    assumption = "poles of a transfer matrix that are equal up to rounding are one pole"


class PoleErrorBound(str):
    """A note that the realisation is not the user's model within `radius` of a boundary `pole`.

    A closed loop with a pole in that disk depends on what was changed, so the check refuses it.
    """

    pole: complex
    radius: float
