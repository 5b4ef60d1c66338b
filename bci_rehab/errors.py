"""The error that users are shown."""


class RehabError(ValueError):
    """Bad input or a refusal. Its message names the cause and the remedy."""


def check_format(found: object, supported: int, what: str) -> None:
    """Refuse stored data whose format version this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise RehabError(f"{what} has no valid format version. Restore it from a backup.")
    if found > supported:
        raise RehabError(
            f"{what} has format {found}, from a newer bci-rehab; this one reads up to "
            f"format {supported}. Upgrade bci-rehab."
        )
