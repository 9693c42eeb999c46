"""Trains a model directory for `--model` from transcribed recordings."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kiku.decoder.lm.model import LanguageModel
from kiku.decoder.models.hmm.confidence import PRIOR_WEIGHTS
from kiku.decoder.models.hmm.file_names import FILLERS, REPORT, TRIGRAM
from kiku.decoder.models.hmm.loading import build_first_pass
from kiku.decoder.models.hmm.model import Model, Tuning
from kiku.decoder.models.hmm.pronunciation import NOISE
from kiku.decoder.models.hmm.storage import VERSION, serialize_model
from kiku.decoder.models.linear_model import LinearModel
from kiku.training import scoring
from kiku.training.data_directory import DataError, Utterance, read_data_directory
from kiku.training.hmm import held_out
from kiku.training.hmm.corpus import FRAMES_PER_SECOND, Corpus, Example, Recording, load_recordings
from kiku.training.hmm.options import Reporter, TrainingOptions
from kiku.training.hmm.parallel import map_on_all_cores
from kiku.training.hmm.recipe import Recipe, TrainingResult
from kiku.training.hmm.transcripts import Transcripts, read_transcripts
from kiku.training.hmm.workspace import Workspace, open_workspace
from kiku.training.ngrams.estimation import estimate_trigram, write_arpa

REPORT_VERSION = 1
Report = dict[str, Any]


def train_model(
    data_path: Path,
    output_directory: Path,
    options: TrainingOptions,
    reporter: Reporter,
    *,
    force: bool = False,
) -> Report:
    """Return the report, also written to `output_directory`. Raises `DataError`, `ModelError`."""
    return _Training(data_path, options, reporter).write_model(output_directory, force)


class _Training:
    def __init__(self, data_path: Path, options: TrainingOptions, reporter: Reporter) -> None:
        self._options, self._reporter = options, reporter
        self._skipped: dict[str, str] = {}
        utterances = read_data_directory(data_path, on_error=self._skip_utterance)
        if not utterances:
            raise DataError(f"{data_path} has no utterance to train on")
        self._transcripts = read_transcripts([each.text for each in utterances], options, reporter)
        self._nonlexical_words = {NOISE, *(filler.text for filler in self._transcripts.fillers)}
        self._examples = self._build_examples(utterances, self._transcripts)
        if not any(self._get_lexical_words(each) for each in self._examples):
            raise DataError(f"{data_path} has no words to train on")

    def write_model(self, output_directory: Path, force: bool) -> Report:
        with open_workspace(
            output_directory, self._compute_fingerprint(), force=force
        ) as workspace:
            if workspace.resumed:
                self._reporter.log_notice(f"resuming the training in {output_directory}")
            recordings, errors = load_recordings(self._examples, workspace, self._reporter)
            for utterance_id, error in errors.items():
                self._skip_utterance(utterance_id, error)
            training, held_out_recordings = held_out.split_recordings(
                recordings, self._options.held_out_fraction
            )
            pronouncer = self._transcripts.pronouncer
            corpus = Corpus(training, workspace, self._reporter, len(pronouncer.phones))
            training_result = Recipe(corpus, self._options).run_passes()
            for index in training_result.unaligned:
                self._skip_utterance(
                    training[index].example.utterance.id, "its text does not match its audio"
                )
            training = [r for r in training if r.example.utterance.id not in self._skipped]
            between_centres = self._options.between_centres
            model = Model(
                pronouncer=pronouncer,
                tying=training_result.tying,
                self_loop_probs=training_result.self_loop_probs,
                speech_mean=corpus.speech_mean,
                candidates=training_result.candidates,
                between_centres=between_centres,
                tuning=Tuning(centre_weight=self._options.centre_weight * between_centres),
                confidence=LinearModel(PRIOR_WEIGHTS),
            )
            results = self._evaluate_held_out(model, training, held_out_recordings)
            model = held_out.calibrate_confidence(model, results)
            report = self._build_report(training_result, training, held_out_recordings, results)
            self._publish_model(workspace, model, recordings, report)
        return report

    def _skip_utterance(self, utterance_id: str, reason: str) -> None:
        self._skipped[utterance_id] = reason
        self._reporter.log_notice(f"skipping {utterance_id}: {reason}")

    def _get_lexical_words(self, example: Example) -> list[str]:
        return [word for word in example.words if word not in self._nonlexical_words]

    def _build_examples(
        self, utterances: Sequence[Utterance], transcripts: Transcripts
    ) -> list[Example]:
        vocabulary = {word for words in transcripts.words for word in words}
        pronunciations = {word: transcripts.pronouncer.get_spellings(word) for word in vocabulary}
        examples = []
        for utterance, words in zip(utterances, transcripts.words, strict=True):
            if not words:
                self._skip_utterance(utterance.id, "it has no words")
            elif unpronounceable := [word for word in words if not pronunciations[word]]:
                advice = "write its spoken form, or add it to a --dictionary"
                self._skip_utterance(
                    utterance.id, f"no way to say {unpronounceable[0]!r}; {advice}"
                )
            else:
                examples.append(Example(utterance, words, [pronunciations[word] for word in words]))
        return examples

    def _compute_fingerprint(self) -> str:
        digest = hashlib.sha256(
            repr((VERSION, self._options, self._transcripts.pronouncer.phones)).encode()
        )
        for example in self._examples:
            status = example.utterance.path.stat()
            digest.update(repr((example, status.st_size, status.st_mtime_ns)).encode())
        return digest.hexdigest()

    def _evaluate_held_out(
        self, model: Model, training: list[Recording], held_out_recordings: list[Recording]
    ) -> list[held_out.DecodingResult]:
        """Decode the held-out recordings, with a trigram estimated only from `training`."""
        sentences = [self._get_lexical_words(each.example) for each in training]
        if not (
            any(sentences)
            and any(self._get_lexical_words(each.example) for each in held_out_recordings)
        ):
            return []
        trigram = LanguageModel.from_ngrams(estimate_trigram(sentences))
        first_pass = build_first_pass(model, trigram, self._transcripts.fillers)
        return map_on_all_cores(
            lambda each: held_out.evaluate_recording(
                first_pass, each, self._get_lexical_words(each.example)
            ),
            held_out_recordings,
            self._reporter,
            "Testing on held-out speech",
        )

    def _build_report(
        self,
        training_result: TrainingResult,
        training: list[Recording],
        held_out_recordings: list[Recording],
        results: list[held_out.DecodingResult],
    ) -> Report:
        pronouncer = self._transcripts.pronouncer
        vocabulary = {word for each in training for word in self._get_lexical_words(each.example)}
        g2p_words = () if pronouncer.by_letters else vocabulary - pronouncer.dictionary.keys()
        report: Report = {
            "v": REPORT_VERSION,
            "utterances": len(training),
            "seconds": round(sum(len(each.mels) for each in training) / FRAMES_PER_SECOND),
            "phones": len(pronouncer.phones),
            "states": len(training_result.self_loop_probs),
            "gaussians": sum(len(each.units.constants) for each in training_result.candidates),
            "candidates": [each.name for each in training_result.candidates],
            "held_out": None,
            "centre_likelihoods": training_result.centres.likelihoods.round(4).tolist(),
            "centres_moved": training_result.centres.moved.round(4).tolist(),
            "guessed": {
                w: pronouncer.format_spelling(pronouncer.get_spellings(w)[0])
                for w in sorted(g2p_words)
            },
            "skipped": self._skipped,
        }
        if results:
            counts = [result.counts for result in results]
            words = [
                word
                for each in held_out_recordings
                for word in self._get_lexical_words(each.example)
            ]
            report["held_out"] = {
                "wer_percent": round(100 * scoring.compute_wer(counts), 2),
                "interval_percent": [
                    round(100 * x, 2) for x in scoring.compute_wer_interval(counts)
                ],
                "utterances": len(held_out_recordings),
                "words": len(words),
                "unknown_words": sum(word not in vocabulary for word in words),
            }
        return report

    def _publish_model(
        self, workspace: Workspace, model: Model, recordings: list[Recording], report: Report
    ) -> None:
        trigram = workspace.directory / TRIGRAM
        write_arpa(
            estimate_trigram(self._get_lexical_words(each.example) for each in recordings), trigram
        )
        fillers = (
            f"{each.text} = {', '.join(each.other_forms)}\n"
            if each.other_forms
            else f"{each.text}\n"
            for each in self._transcripts.fillers
        )
        files = {
            TRIGRAM: trigram.read_bytes(),
            FILLERS: "".join(["# One filler a line.\n", *fillers]).encode(),
            REPORT: (json.dumps(report, indent=2, ensure_ascii=False) + "\n").encode(
                errors="replace"
            ),
        }
        workspace.publish_files(files | serialize_model(model))
