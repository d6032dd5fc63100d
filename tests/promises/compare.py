"""What counts as a broken promise. Additions do not."""

REQUIRED = "required"


def surface_breaks(released, present):
    """A surface maps each section's names to their traits.

    A name and its traits must stay, except that what was required may become optional. A name such as `Frame/pixels`
    is a part of `Frame`. A part that is added to something released must be optional.
    """
    breaks = []
    for section, names in released.items():
        current = present.get(section, {})
        for name, traits in names.items():
            if name not in current:
                breaks.append(f"{section}: {name} is gone")
                continue
            lost = [trait for trait in traits if trait != REQUIRED and trait not in current[name]]
            breaks += [f"{section}: {name} has lost '{trait}'" for trait in lost]
        for name, traits in current.items():
            owner = name.rpartition("/")[0]
            affects_released = name in names or owner in names or not owner
            if REQUIRED in traits and REQUIRED not in names.get(name, []) and affects_released:
                breaks.append(f"{section}: {name} has become required")
    return breaks


def differences(then, now, path=""):
    """Where two JSON values differ, other than by keys that `now` adds."""
    if isinstance(then, dict) and isinstance(now, dict):
        gone = [f"{path}/{key} is gone" for key in then if key not in now]
        kept = [key for key in then if key in now]
        return gone + [found for key in kept for found in differences(then[key], now[key], f"{path}/{key}")]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        pairs = enumerate(zip(then, now, strict=True))
        return [found for index, pair in pairs for found in differences(*pair, f"{path}/{index}")]
    return [] if repr(then) == repr(now) else [f"{path} was {then!r:.200} and is {now!r:.200}"]


def table_differences(then, now):
    """Each table maps its columns' titles to their cells. Columns may be added, but keep their order."""
    kept = [title for title in now if title in then]
    reordered = kept != [title for title in then if title in now]
    return differences(then, now) + (["the columns are in another order"] if reordered else [])
