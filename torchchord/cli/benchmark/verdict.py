"""What the measurements mean for someone who asks whether to rent a GPU."""

from __future__ import annotations

import math
from typing import Any


def verdicts(results: dict[str, Any]) -> list[dict[str, Any]]:
    """For each method, device and kind of file: the hours per 1,000 hours, and what limits them.

    Workers and device run side by side, so the slower sets the pace. A CPU does both in turn.
    """
    cores, rows = results["hardware"]["cores"], []
    fewest = [row for row in results["feed"] if row["workers"] == 1]
    most = max(row["workers"] for row in results["feed"])
    for one, full in zip(fewest, (r for r in results["feed"] if r["workers"] == most), strict=True):
        worker, device = one["delivered"]["median"], one["device_alone"]["median"]
        feed = full["delivered"]["median"]
        if one["device"] == "cpu":
            speed, busy = feed / (1 + worker / device), None
        else:
            speed, busy = min(feed, device), math.ceil(device / worker) + 1  # and the device's own
        model_is_slower = device < (worker if busy is None else feed)
        rows.append(
            {key: one[key] for key in ("method", "device", "format")}
            | {"cores": cores, "hours_per_1000": 1000 / speed, "cores_to_keep_busy": busy}
            | {"limit": "model" if model_is_slower else "decoding"}
        )
    return rows


def in_words(verdict: dict[str, Any]) -> str:
    words = (
        "{method} on {device}, from {format}: {hours_per_1000:.2g} hours per 1,000 hours of audio "
        "with {cores} cores. The limit is the {limit}."
    )
    if verdict["cores_to_keep_busy"]:
        words += " {cores_to_keep_busy} cores would keep the device busy."
    return words.format(**verdict)
