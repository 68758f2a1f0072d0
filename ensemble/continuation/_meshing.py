"""Where a cycle's nodes lie: the first ones, and those added and dropped along a branch."""

from dataclasses import replace

import numpy as np

from ensemble.continuation._shooting import NODES, Cycle, Orbit, Segments, Shooting

_MOST_NODES = 320
_STRETCH = 25.0  # A segment that magnifies errors more is split.
_SQUEEZE = 1e-5  # One that shrinks them more has lost the digits of the multiplier.
_BRIEFEST = 0.02  # Of the period, for a segment that may hold an event.
_OFF_PHASE = 0.0137  # Keeps a forced orbit off the round times of its events.


def through(
    shooting: Shooting, y: np.ndarray, t: float, period: float, free: np.ndarray
) -> Cycle | None:
    """The cycle near the orbit that is at `y` at the time `t`."""
    present, forcing = (y > 0) | (not shooting.nonnegative), shooting.member_at(free)[1]
    count = NODES if shooting.forcing is None else max(NODES, 4 * round(period / forcing))
    start = np.tile(shooting.coordinates(y, present), (count, 1))
    shares, times, logs = (
        np.arange(count + 1) / count,
        None,
        np.full(count, np.log(period / count)),
    )
    later = (shares[:-1] + _OFF_PHASE) * period
    if shooting.forcing is not None:
        times, logs = (
            np.floor(t / forcing) + 1 + _OFF_PHASE + shares * round(period / forcing),
            logs[:0],
        )
        later = times[:-1] * forcing - t
    orbit = Orbit(np.concatenate([start, logs, free], axis=None), present, count, times)
    if (segments := shooting.shoot(orbit, start, np.full(count, t), later)) is None:
        return None
    orbit = orbit.at(np.concatenate([segments.end, logs, free], axis=None))
    if times is not None:
        orbit = replace(orbit, times=times - np.floor(times[0]))
    for _ in range(12):
        if (segments := shooting.shoot(orbit, orbit.nodes, *shooting.timing(orbit))) is None:
            return None
        finer = _split(
            shooting, orbit, shooting.fixed(orbit), _too_long(shooting, orbit, segments)
        )[0]
        if finer is orbit:
            break
        orbit = finer
    return shooting.correct(orbit, shooting.fixed(orbit))


def _chords(shooting: Shooting, orbit: Orbit, segments: Segments) -> np.ndarray:
    """Each segment's share of the orbit's length, turns within it included."""
    spans = np.ptp(shooting.coordinates(segments.shot.extent, orbit.present), axis=1)
    if shooting.resets:  # No split would shorten a jump.
        spans = (
            np.maximum(np.abs(segments.first), np.abs(segments.last)) * segments.durations[:, None]
        )
    lengths = np.linalg.norm(spans * orbit.weights, axis=1)
    return np.asarray(lengths / (lengths.sum() + 1e-300))


def _stretch(orbit: Orbit, matrices: np.ndarray) -> np.ndarray:
    ratios = orbit.weights[:, None] / orbit.weights
    return np.asarray(np.abs(matrices * ratios).sum(2).max(1))


def _too_long(shooting: Shooting, orbit: Orbit, segments: Segments) -> np.ndarray:
    stretched = _stretch(orbit, segments.by_start) > _STRETCH
    brief = shooting.resets & (segments.durations < _BRIEFEST * segments.durations.sum())
    return (stretched | (_chords(shooting, orbit, segments) > 2.5 / NODES)) & ~brief


def is_outgrown(cycle: Cycle) -> bool:
    """Whether the cycle needs more nodes than it may have, so that its multipliers are unsafe."""
    orbit = cycle.orbit
    if orbit.count < _MOST_NODES:
        return False
    return _is_blurred(cycle) or bool(
        (_stretch(orbit, cycle.segments.by_start) > _STRETCH**2).any()
    )


def _is_blurred(cycle: Cycle) -> bool:
    """Whether a multiplier that may matter has been lost in the errors of some segment."""
    sizes = _contractions(cycle)
    return _matters(sizes) and bool((sizes <= _SQUEEZE).any())


def _contractions(cycle: Cycle) -> np.ndarray:
    """The size of each segment's reduced matrix, or a bound on it where it has no digits."""
    return np.maximum(np.abs(cycle.reduced).max((1, 2)), _SQUEEZE)


def _matters(factors: np.ndarray) -> bool:
    """Whether a multiplier that is at most their product could be near 1."""
    return bool(np.log(factors).sum() > np.log(_SQUEEZE) / 2)


def remeshed(shooting: Shooting, cycle: Cycle, changes: np.ndarray) -> tuple[Orbit, np.ndarray]:
    """The orbit with nodes added and dropped, and the rows of `changes` in its unknowns."""
    orbit, segments = cycle.orbit, cycle.segments
    split, kept = _too_long(shooting, orbit, segments), np.ones(orbit.count, bool)
    sizes = _contractions(cycle)
    split |= (sizes <= _SQUEEZE) & _matters(sizes)
    if (spare := orbit.count + split.sum() - NODES) > 0:
        chords = _chords(shooting, orbit, segments)
        joint = _stretch(orbit, segments.by_start[1:] @ segments.by_start[:-1])
        idle = (joint < _STRETCH / 3) & (chords[1:] + chords[:-1] < 1.6 / NODES)
        idle &= ~split[1:] & ~split[:-1]
        # Joining two strong contractions hides part of them, which the multiplier may need.
        hidden = np.maximum(1, 30 * _SQUEEZE / (sizes[1:] * sizes[:-1]))
        if _matters(np.append(sizes, hidden[idle])):
            idle &= hidden == 1
        for node in 1 + np.flatnonzero(idle):
            if kept[node - 1] and (~kept).sum() < spare:
                kept[node] = False
    if not kept.all():
        firsts, durations = np.flatnonzero(kept), segments.durations
        joined = np.add.reduceat(durations, firsts)

        def merged(x: Orbit) -> list[np.ndarray]:
            if not len(x.logs):
                return [x.nodes[kept], x.free]
            return [x.nodes[kept], np.add.reduceat(x.logs * durations, firsts) / joined, x.free]

        changes = np.array([np.concatenate(merged(orbit.at(row)), axis=None) for row in changes])
        logs = np.log(joined)[: len(orbit.logs)]
        times = None if orbit.times is None else orbit.times[np.append(kept, True)]
        z = np.concatenate([orbit.nodes[kept], logs, orbit.free], axis=None)
        orbit, split = Orbit(z, orbit.present, len(firsts), times), split[kept]
    return _split(shooting, orbit, changes, split)


def _split(
    shooting: Shooting, orbit: Orbit, changes: np.ndarray, split: np.ndarray
) -> tuple[Orbit, np.ndarray]:
    which = np.flatnonzero(split)[: max(0, _MOST_NODES - orbit.count)]
    if not len(which):
        return orbit, changes
    starts, durations = (x[which] for x in shooting.timing(orbit))
    if (half := shooting.shoot(orbit, orbit.nodes[which], starts, durations / 2)) is None:
        return orbit, changes
    again = np.sort(np.append(np.arange(orbit.count), which))[: len(orbit.logs) and None]

    def finer(x: Orbit, middles: np.ndarray, logs: np.ndarray) -> np.ndarray:
        nodes = np.insert(x.nodes, which + 1, middles, axis=0)
        return np.concatenate([nodes, logs[again], x.free], axis=None)

    def moved(x: Orbit) -> np.ndarray:
        change = (half.by_start @ x.nodes[which, :, None])[..., 0] + half.by_free @ x.free
        if len(x.logs):
            change += half.last * (half.durations * x.logs[which])[:, None]
        return finer(x, change, x.logs)

    logs = orbit.logs - np.log(2) * np.isin(np.arange(len(orbit.logs)), which)
    times = orbit.times
    if times is not None:
        times = np.insert(times, which + 1, (times[which] + times[which + 1]) / 2)
    new = Orbit(finer(orbit, half.end, logs), orbit.present, orbit.count + len(which), times)
    return new, np.array([moved(orbit.at(row)) for row in changes])
