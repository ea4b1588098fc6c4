"""The error that stops a run on data that contradict their model."""

import numpy as np


class DataMismatchError(ValueError):
    """The data contradict their model. To go on regardless, pass `check_data=False`.

    Attributes:
        cause: What contradicts it.
        mask: If bright sources are the cause, a boolean map that is False on them: multiply
            `inverse_variance` by it. Otherwise None.
        array: For a `JointObservation`, the index of the array at fault, if it is one of them.
    """

    array: int | None = None

    def __init__(self, cause: str, mask: np.ndarray | None = None):
        super().__init__(cause)
        self.cause, self.mask = cause, mask

    def __str__(self) -> str:
        masking = " Multiply inverse_variance by this error's .mask." * (self.mask is not None)
        return f"{self.cause}{masking} To go on regardless, pass check_data=False."
