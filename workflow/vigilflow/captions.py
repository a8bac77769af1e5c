"""Words that captions and messages share."""


def marked(caption: str, origin: str) -> str:
    return f"{caption} Simulated data." if origin == "simulated" else caption


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
