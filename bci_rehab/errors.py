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


def explain(error: Exception) -> str:
    """Any failure, in words for the user."""
    if isinstance(error, RehabError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the disk's free space."
    return (
        f"bci-rehab failed unexpectedly ({type(error).__name__}: {error}). "
        "Run it again with BCI_REHAB_DEBUG=1, and report what that prints."
    )
