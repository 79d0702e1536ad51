"""Distils an HMM from SmolLM2, and compares its lookahead with token masking on the same prompts.

    python experiments/guided_text.py [--replies 1344 --hidden 128 --prompts 2 ...]

Needs the `transformers` extra and jsonschema, and downloads the model (270 MB). Each finished piece
of work is kept under ~/.cache/jaxpc, so a run goes on where the last one stopped; `--pieces 1` does
one and leaves.
"""

import argparse
import functools
import json
import os
import re
import sys
import time
from pathlib import Path

import jax
import jsonschema
import language_model
import numpy as np
import torch

import jaxpc as pc

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "jaxpc"
NOUNS = """apple baby beach bicycle bird boat book bread bridge camera candle car castle cat chair
child city clock cloud coffee desert doctor dog door dream farm fire fish flower forest friend game
guitar hat hill horse house island kitchen lake letter library market moon mountain music night
ocean park piano rain road school ship snow song star storm street summer sun table teacher train
tree village water wind window winter""".split()  # noqa: SIM905
JOBS = """actor baker chef dancer dentist doctor driver farmer judge lawyer nurse painter pilot poet
sailor singer soldier student tailor teacher waiter writer""".split()  # noqa: SIM905
# No request that the HMM is trained on holds these.
TEST_NOUNS = "river garden lamp cheese mirror rabbit tower blanket".split()  # noqa: SIM905
TEST_JOBS = "plumber banker gardener librarian barber butcher coach scientist".split()  # noqa: SIM905

FEWEST_WORDS, MOST_WORDS = 8, 12
WORD = {"type": "string", "maxLength": 20}
SCHEMA = {
    "type": "object",
    "properties": {
        "name": WORD,
        "age": {"type": "integer", "minimum": 0, "maximum": 120},
        "city": WORD,
    },
    "required": ["name", "age", "city"],
    "additionalProperties": False,
}
REQUESTS = {
    "keywords": 'Write a short sentence with the words "{noun}" and "{other}".',
    "word count": f"Describe the {{noun}} in {FEWEST_WORDS} to {MOST_WORDS} words.",
    "JSON schema": "Give the name, age and city of a {job} as JSON.",
}
METHODS = "no constraint", "masking", "masking that counts tokens", "lookahead"
REQUESTS_IN_A_PIECE, REPLIES_TO_A_REQUEST = 24, 8
TIMED_STEPS = 5


def automaton(task, words, vocabulary):
    if task == "keywords":
        return pc.Automaton.from_keywords([[words["noun"]], [words["other"]]], vocabulary)
    if task == "word count":
        return pc.Automaton.from_word_count(FEWEST_WORDS, MOST_WORDS, vocabulary)
    return pc.Automaton.from_json_schema(SCHEMA, vocabulary)


def is_met(task, words, text):
    """Judged from the text, without the automaton."""
    if task == "keywords":
        return all(re.search(rf"\b{words[each]}\b", text) for each in ("noun", "other"))
    if task == "word count":
        return FEWEST_WORDS <= len(text.split()) <= MOST_WORDS
    try:
        jsonschema.validate(json.loads(text), SCHEMA)
    except (ValueError, jsonschema.ValidationError):
        return False
    return True


class Masking:
    """Bans the tokens after which the automaton cannot accept: ever, or within `length` tokens."""

    def __init__(self, constraint, length=np.inf):
        self.constraint, self.left, self.states = constraint, length, None
        self.distance = np.where(constraint.accepting, 0, np.inf)
        while (self.distance > (nearer := self.distance[constraint.transitions].min(1) + 1)).any():
            self.distance = np.minimum(self.distance, nearer)

    def __call__(self, input_ids, scores):
        table, classes = self.constraint.transitions, self.constraint.token_class
        if self.states is None:
            self.states = np.zeros(len(input_ids), int)
        else:
            self.states = table[self.states, classes[input_ids[:, -1].numpy()]]
        allowed = self.distance[table[self.states]] < self.left
        self.left -= 1
        return scores.masked_fill(torch.from_numpy(~allowed[:, classes]), -np.inf)


@functools.cache
def loaded():
    return language_model.load()


def draw(piece, length):
    rng = np.random.default_rng(piece)
    torch.manual_seed(piece)
    requests = []
    for request in list(REQUESTS.values()) * (REQUESTS_IN_A_PIECE // len(REQUESTS)):
        noun, other = rng.choice(NOUNS, 2, replace=False)
        requests.append(request.format(noun=noun, other=other, job=rng.choice(JOBS)))
    return {"rows": language_model.sample(*loaded(), requests, REPLIES_TO_A_REQUEST, length)}


def distil(pieces, hidden, epochs, file):
    """Fits prompts and replies together, so that the HMM can read a prompt."""
    *train, validation = (piece["rows"] for piece in pieces)
    train = [row for rows in train for row in rows]
    longest, categories = max(map(len, train + validation)), len(loaded()[1])
    start = pc.random_hmm(jax.random.key(0), longest, hidden=hidden, categories=categories)
    fitted, history = pc.fit_em(start, train, validation=validation, epochs=epochs)
    pc.save(file, fitted)
    per_token = history.validation.max() / np.mean([len(row) for row in validation])
    return {"tokens": sum(map(len, train)), "perplexity": float(np.exp(-per_token))}


def prepare(task, index, length, file):
    """One held-out request: its words, its tokens, its automaton, and each method's processor."""
    tokenizer, nouns = loaded()[1], np.roll(TEST_NOUNS, -index)
    words = {"noun": nouns[0], "other": nouns[3], "job": TEST_JOBS[index % len(TEST_JOBS)]}
    prompt = tokenizer(language_model.chat(REQUESTS[task].format(**words)), return_tensors="pt")
    vocabulary = pc.Vocabulary.from_tokenizer(tokenizer).whole_characters()
    constraint = automaton(task, words, vocabulary).ended(tokenizer.eos_token_id)
    guided = pc.logits_processor(
        pc.decoder(pc.hmm(*pc.hmm_tables(pc.load(file)), length), constraint)
    )
    processors = lambda _, x: x, Masking(constraint), Masking(constraint, length), guided
    return words, prompt, constraint, dict(zip(METHODS, processors, strict=True))


def run(prompt, processor, replies, length):
    sampling = {"do_sample": True, "top_k": 0, "num_return_sequences": replies}
    outputs = {"output_logits": True, "return_dict_in_generate": True}
    return loaded()[0].generate(
        **prompt, logits_processor=[processor], max_new_tokens=length, **sampling, **outputs
    )


def generate(task, index, replies, length, file):
    """Every method's replies to one request, with the model's own log-likelihoods."""
    words, prompt, _, processors = prepare(task, index, length, file)
    tokenizer, results = loaded()[1], {}
    end = tokenizer.eos_token_id
    for method, processor in processors.items():
        torch.manual_seed(index)
        out, rows = run(prompt, processor, replies, length), []
        new = out.sequences[:, prompt.input_ids.shape[1] :]
        logs = torch.stack(out.logits, 1).log_softmax(2).gather(2, new[..., None])[..., 0]
        for tokens, own in zip(new.tolist(), logs, strict=True):
            tokens = tokens[: tokens.index(end) + 1] if end in tokens else tokens
            text = tokenizer.decode(tokens, skip_special_tokens=True)
            met = tokens[-1] == end and bool(is_met(task, words, text))
            log = float(own[: len(tokens)].sum())
            rows.append({"tokens": tokens, "text": text, "met": met, "log_likelihood": log})
        results[method] = {"rows": rows}
    return results


def clock(replies, length, file):
    """Median milliseconds of a step of `generate`, and of the processor within it."""
    results = {}
    loaded()
    for task in REQUESTS:
        began = time.perf_counter()
        _, prompt, constraint, processors = prepare(task, 0, length, file)
        results[task] = {"ready": time.perf_counter() - began, "states": constraint.num_states}
        for method in "masking", "lookahead":
            times = []

            def timed(input_ids, scores, processor=processors[method], times=times):
                start, scores = time.perf_counter(), processor(input_ids, scores)
                times.append((start, time.perf_counter()))
                return scores

            run(prompt, timed, replies, TIMED_STEPS + 2)
            # The first two steps compile.
            starts, stops = 1e3 * np.array(times[1:]).T
            results[task][method] = np.median(np.diff(stops)), np.median((stops - starts)[1:])
    return results


def report(results, times):
    print("| constraint | method | met | tokens | log-likelihood | for each token |")
    print("| --- " * 6 + "|")
    for task, pieces in results.items():
        for method in METHODS:
            rows = [row for piece in pieces for row in piece[method]["rows"]]
            met = [row for row in rows if row["met"]]
            print(f"| {task} | {method} | {len(met)} of {len(rows)} | {scores(met)} |")
    for task, pieces in results.items():
        own = times[task]
        print(f"\n{task}: {own['states']} states, ready in {own['ready']:.1f} s with compilation")
        for method in "masking", "lookahead":
            print("  {}: a step in {:.0f} ms, the processor in {:.1f}".format(method, *own[method]))
        for method in METHODS:
            print(f"  {method}: {pieces[0][method]['rows'][0]['text']!r}")


def scores(rows):
    """The mean length and log-likelihood, and their ratio, with standard errors."""
    if len(rows) < 2:
        return " | | "
    logs = np.array([row["log_likelihood"] for row in rows])
    counts = np.array([len(row["tokens"]) for row in rows])
    ratio, root = logs.sum() / counts.sum(), np.sqrt(len(rows))
    ratio_error = (logs - ratio * counts).std(ddof=1) / root / counts.mean()
    return (
        f"{counts.mean():.1f} | {logs.mean():.1f} ± {logs.std(ddof=1) / root:.1f} "
        f"| {ratio:.2f} ± {ratio_error:.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replies", type=int, default=1344, help="to distil from")
    parser.add_argument("--hidden", type=int, default=128)
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--length", type=int, default=32, help="the most tokens in a reply")
    parser.add_argument("--prompts", type=int, default=2, help="for each constraint")
    parser.add_argument("--batch", type=int, default=12, help="replies to a prompt by each method")
    parser.add_argument("--pieces", type=int, default=-1, help="stop after so many new ones")
    options = parser.parse_args()
    folder = CACHE / language_model.NAME / f"length_{options.length}"
    folder.mkdir(parents=True, exist_ok=True)

    def cached(name, function, *arguments):
        if not (file := folder / f"{name}.json").exists():
            if options.pieces == 0:
                sys.exit(f"Stopped before {name}. Run again to go on.")
            options.pieces -= 1
            began = time.process_time()
            result = {**function(*arguments), "cpu": time.process_time() - began}
            file.with_suffix(".partial").write_text(json.dumps(result))
            file.with_suffix(".partial").rename(file)
            print(f"{name}: {result['cpu']:.0f} CPU s", flush=True)
        return json.loads(file.read_text())

    count = max(2, options.replies // (REQUESTS_IN_A_PIECE * REPLIES_TO_A_REQUEST))
    samples = [cached(f"samples_{piece}", draw, piece, options.length) for piece in range(count)]
    name = f"hmm_{count}_{options.hidden}_{options.epochs}"
    file = folder / f"{name}.jaxpc"
    fit = cached(name, distil, samples, options.hidden, options.epochs, file)
    print(f"HMM from {fit['tokens']:,} tokens: held-out perplexity {fit['perplexity']:.1f}")
    sizes = options.batch, options.length, file
    results = {task: [] for task in REQUESTS}
    for index in range(options.prompts):
        for task, pieces in results.items():
            piece = f"{name}_{task.split()[0]}_{options.batch}_{index}"
            pieces.append(cached(piece, generate, task, index, *sizes))
    report(results, cached(f"{name}_times_{options.batch}", clock, *sizes))
    spent = [sum(each["cpu"] for each in stage) for stage in (samples, [fit], *results.values())]
    print("CPU s to sample, to distil, and for each constraint:", np.round(spent))


if __name__ == "__main__":
    main()
