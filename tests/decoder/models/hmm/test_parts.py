import itertools
import re

import numpy as np
import pytest

from kiku.cli import main
from kiku.decoder import ModelError
from kiku.decoder.models.hmm.alignment_graph import AlignmentGraph
from kiku.decoder.models.hmm.graphemes import split_graphemes
from kiku.decoder.models.hmm.pronunciation import NOISE, Pronouncer, read_dictionary
from kiku.decoder.models.hmm.tying import Tying, expand_phone_states
from kiku.decoder.search.viterbi.mixtures import (
    CANDIDATE_COLUMN,
    FEATURE_DIM,
    REFERENCE_COLUMN,
    Emissions,
    Mixtures,
    compute_log_likelihoods,
)
from kiku.training.data_directory import DataError, Utterance, read_data_directory
from kiku.training.hmm.alignment import Alignment
from kiku.training.hmm.gaussians import GmmFitter
from kiku.training.hmm.options import Reporter, TrainingOptions
from kiku.training.hmm.transcripts import get_cmudict_path, read_transcripts
from kiku.training.hmm.trees import BOTH_SIDES, grow_trees


def create_random_mixtures(rng, count):
    bounds = np.cumsum([0, *rng.integers(1, 5, count)]).astype(np.int32)
    shape = bounds[-1], FEATURE_DIM
    arrays = rng.normal(0, 0.3, shape), rng.uniform(0.2, 0.6, shape), rng.normal(size=bounds[-1])
    return Mixtures(*(each.astype(np.float32) for each in arrays), bounds)


def test_mixture_log_likelihoods_match_the_formula():
    rng = np.random.default_rng(0)
    mixtures, frames = create_random_mixtures(rng, 20), rng.normal(size=(30, FEATURE_DIM))
    distances = ((frames[:, None] - mixtures.means) ** 2 * mixtures.precisions).sum(2)
    expected = np.logaddexp.reduceat(mixtures.constants - distances, mixtures.bounds[:-1], axis=1)
    np.testing.assert_allclose(compute_log_likelihoods(mixtures, frames), expected, atol=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_alignment_matches_exhaustive_search(seed):
    """Uses two candidates of two bands each, whose mixtures the search evaluates on demand."""
    rng = np.random.default_rng(seed)
    tying, frame_count = Tying.create_monophone(3), 10
    unit_count = tying.unit_count
    mixtures = create_random_mixtures(rng, 4 * unit_count)
    scores = rng.normal(size=(frame_count, -REFERENCE_COLUMN)).astype(np.float32)
    scores[:, CANDIDATE_COLUMN] = 1
    per_band = compute_log_likelihoods(mixtures, scores[:, -FEATURE_DIM:], 2 * unit_count)
    table = per_band.reshape(frame_count, unit_count, 2).sum(2)

    paths = []
    for pronunciation, pauses in itertools.product(
        [(0,), (1,)], itertools.product([[], [0]], repeat=3)
    ):
        first, second = (
            tying.get_units(expand_phone_states([each])[0]).tolist()
            for each in (pronunciation, (2,))
        )
        units = pauses[0] + first + pauses[1] + second + pauses[2]
        for boundaries in itertools.combinations(range(1, frame_count), len(units) - 1):
            paths.append(np.repeat(units, np.diff([0, *boundaries, frame_count])))
    best = max(paths, key=lambda path: table[np.arange(frame_count), path].sum())

    graph = AlignmentGraph([[(0,), (1,)], [(2,)]])
    layouts = np.array([[0, 2], [2 * unit_count, 2]], np.int32)
    emissions, units = (
        Emissions(0, mixtures, layouts, unit_count, 0.1),
        tying.get_units(graph.states),
    )
    self_loop_probs = np.full(unit_count, 0.5, np.float32)
    visits = graph.align_frames(scores, units, self_loop_probs, emissions, with_centres=False)
    actual = np.repeat(units[visits.states], np.diff([*visits.starts, frame_count]))
    np.testing.assert_array_equal(actual, best)
    assert (
        graph.align_frames(scores[:5], units, self_loop_probs, emissions, with_centres=False)
        is None
    )


def test_gaussian_splitting_recovers_cluster_means():
    rng = np.random.default_rng(0)
    frames = (rng.normal(size=(1200, FEATURE_DIM)) + rng.choice([-3, -1, 1, 3], (1200, 1))).astype(
        "f4"
    )
    mixture = GmmFitter(frames, [np.ones(FEATURE_DIM, bool)]).fit_mixtures(np.arange(1200), 4)
    assert np.sort(mixture.means.mean(1)) == pytest.approx([-3, -1, 1, 3], abs=0.1)


def test_trees_split_only_distinct_contexts_and_cover_unseen_ones():
    rng = np.random.default_rng(0)
    states, _ = expand_phone_states([(1, 0), (2, 0), (3, 0)] * 60)
    starts = 5 * np.arange(len(states))
    frames = rng.normal(size=(5 * len(states), FEATURE_DIM)).astype(np.float32)
    frames[np.repeat((states == (3, 0, -1, 0)).all(1), 5)] += 1
    tying = grow_trees(frames, Alignment(states, starts, starts + 5), 5, BOTH_SIDES)
    units = [
        tying.get_units(expand_phone_states([(left, 0)])[0])[3:].tolist() for left in (1, 2, 3, 4)
    ]
    assert units[0] == units[1]
    assert units[0][0] != units[2][0]
    assert units[0][1:] == units[2][1:]
    assert units[3] in (units[0], units[2])


@pytest.mark.parametrize(
    ("word", "units"),
    [
        ("привет", "п р и в е т"),
        ("l'été", "l é t é"),
        ("きょうと", "k y o u t o"),
        ("キョート", "k y o o t o"),
        ("がっこん", "g a Q k o N"),
        ("한", "\u1112 \u1161 \u11ab"),
        ("किताब", "क ि त ा ब"),
        ("東京", None),
        ("b2", None),
    ],
)
def test_graphemes_are_units_in_any_script(word, units):
    assert split_graphemes(word) == (units and units.split())


def test_g2p_matches_held_out_dictionary_entries():
    entries = list(read_dictionary(get_cmudict_path()).items())[:20_000]
    unseen = dict(entry for entry in entries[::100] if entry[0].isalpha())
    phones = sorted({phone for _, pronunciations in entries for phone in pronunciations.split()})
    known = {word: pronunciations for word, pronunciations in entries if word not in unseen}
    pronouncer = Pronouncer(phones, known, by_letters=False)
    predictions = {
        word: pronouncer.format_spelling(pronouncer.get_spellings(word)[0]) for word in unseen
    }
    assert (
        np.mean(
            [
                predictions[word] in pronunciations.split("\n")
                for word, pronunciations in unseen.items()
            ]
        )
        > 0.45
    )
    assert pronouncer.get_spellings("C++") == pronouncer.get_spellings("r2") == []


@pytest.mark.parametrize(
    "text",
    [
        ";;; comment\nREAD  R IY1 D\nREAD(2)  R EH1 D # past\n",
        "\ufeffread\tR IY D\r\n\r\nread\tR EH D\r\nread\tR EH D",
        "read 1.0 R IY D\nread 0.5 0.12 1.3 1.0 R EH D\n",
    ],
)
def test_common_dictionary_formats_are_parsed(text, tmp_path):
    (tmp_path / "words").write_text(text, newline="")
    assert read_dictionary(tmp_path / "words") == {"read": "R IY D\nR EH D"}


@pytest.mark.parametrize("line", ["two", "two,T UW", "two = T UW", "two;T UW"])
def test_dictionary_line_in_unsupported_format_is_rejected(line, tmp_path):
    (tmp_path / "words").write_text(f"one W AH N\n{line}\n")
    with pytest.raises(ModelError, match="line 2"):
        read_dictionary(tmp_path / "words")


def test_noise_annotations_and_frequent_fillers_get_dedicated_phones():
    texts = ["<s> Well, uh… [cough] it’s twenty-one. </s>"] * 20 + ["um yes"]
    words, pronouncer, _ = read_transcripts(texts, TrainingOptions(), Reporter())
    assert words[0] == ["well", "uh", NOISE, "it's", "twenty", "one"]
    phones = [
        pronouncer.format_spelling(pronouncer.get_spellings(word)[0])
        for word in ("uh", NOISE, "um")
    ]
    assert phones == ["<uh>", NOISE, "AH M"]


def test_format_characters_are_normalized_in_transcripts():
    options = TrainingOptions(letters=True)
    [words] = read_transcripts(["\u200fשלום Bahn\xadhof ខ្ញុំ\u200bទៅ"], options, Reporter()).words
    assert words == ["שלום", "bahnhof", "ខ្ញុំ", "ទៅ"]


def test_unspaced_text_is_segmented_into_syllables():
    options = TrainingOptions(letters=True)
    [words] = read_transcripts(["きょうはコーヒーをのみます。"], options, Reporter()).words
    assert " ".join(words) == "きょ う は コー ヒー を の み ま す"


def test_common_voice_tsv_keeps_unpaired_quotes_and_reports_missing_clips(tmp_path):
    (tmp_path / "clips").mkdir()
    (tmp_path / "clips" / "a.mp3").touch()
    rows = 'Client ID\tpath\tsentence\tage\nann\ta.mp3\t"No, he said\t\nbo\tb.mp3\tYes\t\n'
    (tmp_path / "validated.tsv").write_text(rows)
    errors = {}
    assert read_data_directory(tmp_path, errors.__setitem__) == [
        Utterance("a.mp3", tmp_path / "clips" / "a.mp3", '"No, he said', "ann")
    ]
    assert "line 3: no file 'b.mp3'" in errors["b.mp3"]
    with pytest.raises(DataError, match="line 3"):
        read_data_directory(tmp_path / "validated.tsv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bands 4", "1, 2, 3 or auto"),
        ("--bands 3 --splits 1000", "makes 2 bands"),
        ("--splits 1,000", "must rise from"),
        ("--centre-weight 5", "needs --centres"),
        ("--held-out nan", "from 0 to 0.5"),
    ],
)
def test_invalid_training_flags_are_rejected(flags, message, tmp_path, capsys):
    assert (
        main.run_command_line(
            ["train", str(tmp_path), "--out", str(tmp_path / "m"), *flags.split()]
        )
        == 2
    )
    assert message in capsys.readouterr().err


def test_wav2vec2_alignment_keeps_the_original_spelling(sample, fast_recognizer, tmp_path, capsys):
    recognized = [word for final in fast_recognizer.transcribe(sample) for word in final.words]
    text = "The quick brown fox jumps over the “lazy” dog. [pause]\r\n"
    text += "You can read these words — while I am still speaking!"
    (tmp_path / "text").write_text(text, encoding="utf-16")
    plot = tmp_path / "new" / "plot.svg"
    assert (
        main.run_command_line(
            ["align", str(sample), str(tmp_path / "text"), "--plot", str(plot), "--profile", "fast"]
        )
        == 0
    )
    out, err = capsys.readouterr()
    intervals = re.findall(r'xmin = (\S+)\s+xmax = (\S+)\s+text = "(.*)"', out)
    assert all(left[1] == right[0] for left, right in itertools.pairwise(intervals))
    words = [(float(start), label) for start, _, label in intervals if label]
    assert ([label for _, label in words], err) == (
        re.findall(r"\w+", text.replace("[pause]", "")),
        "",
    )
    assert [start for start, _ in words] == pytest.approx([w.start for w in recognized], abs=0.1)
    assert "speaking" in plot.read_text()
