"""What takes the default's place when there are residuals, and what its steps cost."""

MAX_ELEMENTS = 2**24


def check_size(parameters: int, residuals: int) -> None:
    if (size := (residuals + parameters) * parameters) > MAX_ELEMENTS:
        raise ValueError(
            f"With M = {residuals:,} residuals and N = {parameters:,} parameters, (M + N)·N is "
            f"{size:,}, above the limit of {MAX_ELEMENTS:,}. Average the residuals in groups, or "
            "return their sum of squares as a plain value."
        )
