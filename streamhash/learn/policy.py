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
    tiled_rows: int = 10_000  # from which a table takes its steps 16 rows at a time
    cheap_rows: int = 100_000  # on which full codes take but a few seconds
    enough_steps: int = 1_000_000  # rows times passes, after which passes or scales gain little
    long_row: int = 1000  # entries; such rows have small values, and want a larger C
    recurring_rows: int = 4  # a column in fewer, on average, gains nothing from a second pass
    blind_share: int = 8  # in so many times a sample's rows, ids recur that do not in the sample
    far_decades: float = 1.5  # a scale that was chosen so far from the final C is chosen again
    short_row: int = 40  # entries; on such rows a further rival costs little

    # Beyond so many outputs:
    raced_outputs: int = 8  # no rivals race, as one learner must hold them all
    many_outputs: int = 32  # most rows are negative for most of them
    pruned_outputs: int = 32  # most weights are of no use, and are dropped
    shortlisted_outputs: int = 256  # each learns from a shortlist of the rows, if memory allows
    streamed_outputs: int = 1024  # showing each every row would take many times as long

    # A trial must cost a small share of the final fit, yet see enough rows to tell settings apart.
    hasher_sample_bytes: int = 2 << 20
    hasher_trial_rows: int = 4000
    costly_hasher_trial_rows: int = 16_000
    sample_bytes: SampleSize = SampleSize(4 << 20, 24 << 20, 40)
    sample_rows: SampleSize = SampleSize(50_000, 200_000, 40)
    sample_entries: SampleSize = SampleSize(3_000_000, 8_000_000, 10)
    table_sample_entries: int = 6_000_000
    held_out_rows: int = 6000  # more tell little more, and are not worth another fold
    held_out_scores: int = 1_500_000  # rows times outputs
    small_work: int = 2_000_000  # entries times groups of outputs, which take milliseconds
    trial_work: int = 6_000_000  # over all the folds of one trial
    exact_trial_passes: int = 50  # an exact fit that needs more is too slow to be chosen
    exact_entries: int = 1_000_000  # up to here an exact fit is tried; five times that on bins
    wide_columns: int = 200  # from which a table's columns are screened
    small_table_bytes: int = 4 << 20  # where more codes cost only seconds
    marked_values: int = 250  # a history's whole numbers are ids if they have more values
    marked_categories: int = 32  # fewer are sooner kinds of things than things
    least_cross_rows: int = 100
    cross_rounds: int = 4
    crosses_per_round: int = 8
    cross_patience: int = 2  # crosses of a large history that may fail in a row
    half_lives: tuple[float, ...] = (0.3, 0.1, 0.02)  # to try on a history, in shares of its rows
    row_shares: tuple[float, ...] = (16, 2, 0.25)  # a whole row's squared value, over the rest's

    # Trees:
    tree_outputs: int = 12  # beyond which they take too long, as each output has its own
    tree_rows: int = 100_000
    tree_work: int = 300_000_000  # rows times fields times trees

    # The passes:
    most_passes: int = 4  # on little sparse data; every trial pays for each of them
    passes_on_much_data: int = 2  # a sample cannot show what a third would gain on all the rows
    alike_effort: int = 2  # a factor for full codes and bins, whose columns are much alike
    alike_trial_passes: int = 4  # one pass would rank settings wrongly on such columns
    history_passes: int = 3
    exact_passes: int = 64  # a larger number that is given is taken for a limit

    # The share of the held-out loss that must be saved, by:
    least_gain: float = 0.001  # any setting other than the usual one
    fewer_passes_gain: float = 0.01
    cross_gain: float = 0.002  # a round of crosses
    tree_gain: float = 0.002
    blind_tree_gain: float = 0.01  # where the linear model will learn from far more rows
    level_gain: float = 0.02  # predicting at a history's latest level
    hasher_gain: float = 0.01  # a costlier scheme

    many_copies: float = 0.05  # of the rows: so many are recalled, and kept out of the score
    flattery: float = 0.05  # a score that is so much lower on a stricter split is told of

    # On a cluster:
    shard_rows: int = 25_000  # smaller shards spend their time between rounds
    averaged_shard_rows: int = 100_000  # each round of averaging moves a shard's whole table
    lone_shard_rows: int = 250_000  # from which a shard learns well enough without any rounds
    averaging_rounds: int = 32  # in each pass, and in all for each shard, as momentum lags so far
