"""Samplers work on centred and scaled data, where sums do not cancel. This maps their parameters to the user's."""

from jaxms.backend.trees import Array, Params, Pytree, static


class Units(Pytree):
    """user = shift + scale × internal, and the `anchor` (an intercept) also loses Σ slope × centre of its regressor.

    Works on NumPy and JAX arrays alike, with any leading axes. Variables that it does not name have no units.

    Example:
        >>> units = jaxms.contract.Units(scale={"variance": 100.0}, shift={}, centers={})
    """

    scale: dict[str, Array]
    shift: dict[str, Array]
    centers: dict[str, Array]  # by slope variable, zero where a regressor is not centred
    summed: tuple[tuple[str, tuple[int, ...]], ...] = static(default=())  # the axes of each slope that the sum is over
    anchor: str | None = static(default=None)

    def _absorbed(self, user: Params, shape: tuple[int, ...]) -> Array:
        # Centred slopes vary no more finely than the anchor, so cutting the sum to its shape drops only repeats.
        cut = (..., *(slice(size) for size in shape))
        sums = ((user[name] * self.centers[name]).sum(axis=axes) for name, axes in self.summed)
        return sum(term[cut] for term in sums)

    def linear(self, params: Params, *, centered: bool = False) -> Params:
        """The user's values less their constant shifts, which is all that differences between regimes need."""
        user = {name: value * self.scale[name] if name in self.scale else value for name, value in params.items()}
        if self.summed and self.anchor in user and not centered:
            user[self.anchor] = user[self.anchor] - self._absorbed(user, self.scale[self.anchor].shape)
        return user

    def from_linear(self, user: Params) -> Params:
        user = dict(user)
        if self.summed and self.anchor in user:
            user[self.anchor] = user[self.anchor] + self._absorbed(user, self.scale[self.anchor].shape)
        return {name: value / self.scale[name] if name in self.scale else value for name, value in user.items()}

    def to_user(self, params: Params) -> Params:
        return {
            name: value + self.shift[name] if name in self.shift else value
            for name, value in self.linear(params).items()
        }

    def to_internal(self, user: Params) -> Params:
        return self.from_linear(
            {name: value - self.shift[name] if name in self.shift else value for name, value in user.items()}
        )


NO_UNITS = Units(scale={}, shift={}, centers={})
