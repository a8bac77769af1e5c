"""Which files make a simulated session."""

from typing import Any

# The eye tracker is started by hand, a moment after the amplifier.
TRACKER_OFFSET_S = 1.5


def sheet_rows(subject: str, session: int) -> list[dict[str, Any]]:
    """One session's files, as rows of a sheet in the subject's folder."""
    name = f"{subject}-{session}"
    recording = {"subject": subject, "session": str(session), "recording": name}
    return [
        {**recording, "path": f"{name}.edf", "responses": f"{name}-responses.csv"},
        {**recording, "path": f"{name}-tracker.csv", "offset_s": TRACKER_OFFSET_S},
        {**recording, "path": f"{name}-driving.csv"},
    ]
