"""The thresholds by which `train` chooses. Tests, `compile` and tools pass in others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SampleSize:
    """One in so many of a total, but within two bounds."""

    least: int
    most: int
    one_in: int

    def of(self, total: int) -> int:
        return min(max(total // self.one_in, self.least), self.most)


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How much is sampled, when an input counts as large, and what a change must gain."""

    # From so many rows on, or half as many of a table, files are learned while they are parsed.
    streamed_rows: int = 1_000_000
    held_store_bytes: int = 192 << 20  # of a temporary store, which stay in memory
    many_rows: int = 300_000  # from which each further feature of a row costs noticeable time
    cheap_rows: int = 100_000  # on which full codes take but a few seconds
    enough_steps: int = 1_000_000  # rows times passes, after which passes or scales gain little

    # A trial must cost a small share of the final fit, yet see enough rows to tell settings apart.
    hasher_sample_bytes: int = 2 << 20
    hasher_trial_rows: int = 4000
    costly_hasher_trial_rows: int = 16_000
    sample_bytes: SampleSize = SampleSize(4 << 20, 24 << 20, 40)
    sample_rows: SampleSize = SampleSize(50_000, 200_000, 40)
    sample_entries: SampleSize = SampleSize(3_000_000, 8_000_000, 10)
    table_sample_entries: int = 6_000_000
    held_out_rows: int = 6000  # more tell little more, and are not worth another fold
    alike_trial_passes: int = 4  # one pass would rank settings wrongly where columns are alike
    wide_columns: int = 200  # from which a table's columns are screened
    half_lives: tuple[float, ...] = (0.3, 0.1, 0.02)  # to try on a history, in shares of its rows
    cross_rounds: int = 4
    crosses_per_round: int = 8

    # The share of the held-out loss that must be saved, by:
    least_gain: float = 0.001  # any setting other than the usual one
    fewer_passes_gain: float = 0.01
    cross_gain: float = 0.002  # a round of crosses
    level_gain: float = 0.02  # predicting at a history's latest level
    hasher_gain: float = 0.01  # a costlier scheme

    many_copies: float = (
        0.05  # of the rows: so many are recalled, and kept out of the printed score
    )
