"""Train, evaluate and sample from the language model."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median

from tqdm import tqdm

from examples.command_line import run
from examples.corpus import detokenize, load_corpus, tokenize
from examples.files import check_writable
from examples.language_model import ranks
from examples.language_model.checkpoint import load_checkpoint, save_checkpoint
from examples.language_model.options import parse_options, read_settings
from examples.language_model.training import Trainer

PROMPT_TOKENS = 6
GENERATED_TOKENS = 60
SMOOTHING_STEPS = 25
FULL_SOFTMAX_STEPS = 5


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(arguments)
    with ranks.joined(options.backend, options.device):
        run_example(options)


def run_example(options: Namespace) -> None:
    corpus = load_corpus(options.data, encoding=options.encoding, min_count=options.min_count)
    source = options.data or "Python's standard library"
    print(f"{source}: {len(corpus.ids):,} tokens, {len(corpus.vocabulary):,} types")

    trainer = Trainer(
        corpus, read_settings(options, options.loss), options.device, options.bfloat16
    )
    prompt = encode_prompt(trainer, options.prompt)
    if options.checkpoint:
        check_writable(options.checkpoint)
        if options.checkpoint.exists():
            resume(trainer, options.checkpoint, options.steps)

    print(f"Held-out perplexity at step {trainer.steps_done}: {trainer.perplexity():,.1f}")
    if trainer.steps_done < options.steps:
        train(trainer, options.steps, options.checkpoint, options.checkpoint_every)
        print(f"Held-out perplexity at step {trainer.steps_done}: {trainer.perplexity():,.1f}")
    print(compare_step_time(trainer))

    tokens = prompt + trainer.generate(prompt, GENERATED_TOKENS)
    print("Generated text:", detokenize(corpus.vocabulary[token] for token in tokens))
    if options.plot and ranks.index() == 0:
        plot_losses(trainer, options.plot)
        print(f"Loss plot: {options.plot}")


def resume(trainer: Trainer, checkpoint: Path, steps: int) -> None:
    load_checkpoint(trainer, checkpoint)
    if trainer.steps_done > steps:
        raise ValueError(
            f"{checkpoint} is already at step {trainer.steps_done}; --steps counts from the "
            f"start of the run and must be at least that, got {steps}"
        )
    print(f"Resumed from {checkpoint}")


def train(trainer: Trainer, steps: int, checkpoint: Path | None, checkpoint_every: int) -> None:
    bar = tqdm(
        total=steps,
        initial=trainer.steps_done,
        unit="step",
        mininterval=0.5,
        disable=ranks.index() > 0,
    )
    with bar:
        while trainer.steps_done < steps:
            trainer.step()
            status = f"loss {fmean(trainer.losses[-SMOOTHING_STEPS:]):.3f}"
            if trainer.num_samples is not None:
                status += f", k {trainer.num_samples}"
            bar.set_postfix_str(status, refresh=False)
            bar.update()
            is_due = trainer.steps_done % checkpoint_every == 0 or trainer.steps_done == steps
            if checkpoint and is_due and ranks.index() == 0:
                save_checkpoint(trainer, checkpoint)


def encode_prompt(trainer: Trainer, text: str | None) -> list[int]:
    if text is None:
        windows = trainer.held_out_windows
        return windows[len(windows) // 2, :PROMPT_TOKENS].tolist()
    ids = {token: index for index, token in enumerate(trainer.corpus.vocabulary)}
    tokens = tokenize(text)
    if not tokens:
        raise ValueError(f"--prompt must have at least one token, got {text!r}")
    if unknown := [token for token in tokens if token not in ids]:
        raise ValueError(f"--prompt has tokens that are not in the vocabulary: {unknown}")
    return [ids[token] for token in tokens]


def compare_step_time(trainer: Trainer) -> str:
    """The run's median step, beside a few steps of the same model under full softmax."""
    seconds = median(trainer.step_seconds)
    report = f"Step time: {1000 * seconds:,.1f} ms with --loss {trainer.settings.loss}"
    if trainer.num_samples is None:
        return report
    settings = replace(trainer.settings, loss="full")
    full = Trainer(trainer.corpus, settings, trainer.device, trainer.model.uses_bfloat16)
    for _ in range(1 + FULL_SOFTMAX_STEPS):
        full.step()
    full_seconds = median(full.step_seconds[1:])  # The first step allocates Adam's state.
    return (
        f"{report} (k = {trainer.num_samples:,}), {1000 * full_seconds:,.1f} ms with full softmax "
        f"({full_seconds / seconds:.1f}x as long)"
    )


def plot_losses(trainer: Trainer, path: Path) -> None:
    from matplotlib.figure import Figure  # Optional, so imported only for --plot.

    losses, steps = trainer.losses, range(1, trainer.steps_done + 1)
    smoothed = [fmean(losses[max(0, step - SMOOTHING_STEPS) : step]) for step in steps]
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(steps, losses, color="C0", alpha=0.3, label="each step")
    axes.plot(steps, smoothed, color="C0", label=f"mean of the last {SMOOTHING_STEPS}")
    axes.set(xlabel="Step", ylabel=f"Training loss ({trainer.settings.loss})")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    run(main)
