"""The checks of the Qwen profiles."""

import asyncio
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cascade.common.vectors import unit
from cascade.models.checking import Checks
from cascade.models.checking.report import Check, Report
from cascade.models.checking.samples import CAPTIONS, Samples, pan
from cascade.models.qwen.checks import cuda
from cascade.models.qwen.checks.inputs import check_layout, check_visual_tokens
from cascade.models.qwen.loading import load_inputs, load_runner
from cascade.models.qwen.qwen_roles import QwenModel
from cascade.settings import Settings
from cascade.settings.profiles import Role
from cascade.settings.qwen import Generation

if TYPE_CHECKING:
    from cascade.models.qwen.inputs import Inputs, Prompt

_GREEDY = Generation(temperature=0, thinking_budget=10, max_tokens=11)
_GREEDY_TOKENS = 8
_STUCK = 1e-6

# How far the back ends may differ: in 1 - cosine, in score, and in a greedy token's log-probability.
_SLACK: dict[str, dict[Role, float]] = {
    "exact": {"embedder": 0.001, "reranker": 0.005, "generator": 0.1},
    "half": {"embedder": 0.01, "reranker": 0.05, "generator": 0.5},
    "quantised": {"embedder": 0.05, "reranker": 0.15, "generator": 1.5},
}


@dataclass(frozen=True)
class _Answers:
    inputs: "Inputs"
    prompts: list["Prompt"]
    outputs: list[Any]


class QwenChecks(Checks):
    def __init__(self, settings: Settings, samples: Samples, report: Report) -> None:
        super().__init__(settings, samples, report)
        self.runs_on = f"on {settings.qwen.backend}"
        self._answers: list[_Answers] = []
        self._needs_cuda_check = settings.qwen.backend == "vllm"

    async def before_loading(self, role: Role) -> bool:
        if self._needs_cuda_check:
            self._needs_cuda_check = False
            cuda.check(self.report)
        checking = self.report.checking
        with checking(f"{role} files are there", f"Mend the cause named here, or change qwen.{role}.model.") as found:
            inputs = await load_inputs(self.settings, role)
            found.detail = str(inputs.folder)
        if not found.passed:
            return False

        advice = f"Frames are being resized. Empty qwen.{role}.processor_args, and use the published processor files."
        with checking(f"{role} visual tokens", advice) as check:
            check_visual_tokens(inputs, check)
        advice = f"Use the checkpoint's published template and tokenizer, or an earlier qwen.{role}.revision."
        with checking(f"{role} prompt layout", advice) as check:
            check_layout(inputs, check)
        if role != "embedder":
            return True
        with checking("embedder pooled token", "Fetch the checkpoint again, with its own tokenizer.json.") as check:
            inputs.check_pooled_token()
            check.detail = self.settings.qwen.pooled_token
        return check.passed

    async def when_loaded(self, role: Role, model: Any) -> None:
        await self._check_outputs(model)
        await super().when_loaded(role, model)

    async def _check_outputs(self, model: QwenModel) -> None:
        role, checking = model.inputs.role, self.report.checking
        prompts = _prompts(model.inputs)
        if role == "generator":
            advice = (
                "Check that qwen.generator.model is a Qwen3.5 model, and that engine_args leaves its reasoning parser "
                "alone. If it is only slow, raise retries.call_seconds or lower qwen.generation.thinking_budget."
            )
            with checking("generator answers within budget", advice) as check:
                await self._check_budget(model, prompts[0], check)
                reply = await model.runner.generate(prompts[0], _GREEDY)
                self._answers.append(_Answers(model.inputs, prompts, [reply[:_GREEDY_TOKENS]]))
            return

        advice = (
            f"The {role} gives one answer whatever it sees; a reranker stuck at 0.5 has a head of zeros. Fetch the "
            f"weights again, take hf_overrides out of qwen.{role}.engine_args, and use the pinned version of vLLM."
        )
        with checking(f"{role} tells clips apart", advice) as check:
            async with asyncio.timeout(self.settings.retries.call_seconds):
                outputs = [await model.runner.pool(prompt) for prompt in prompts]
            self._answers.append(_Answers(model.inputs, prompts, outputs))
            spread = np.ptp(outputs[: len(CAPTIONS)], axis=0).max()
            check.expect(spread > _STUCK, f"its outputs for different clips differ by up to {spread:.2g}")

    async def after_closing(self) -> None:
        """Compares vLLM's answers with transformers'. The engines are closed, and one reference loads at a time."""
        if self.settings.qwen.backend != "vllm":
            return
        qwen = self.settings.qwen.model_copy(update={"backend": "transformers"})
        for answers in self._answers:
            role = answers.inputs.role
            advice = (
                f"Use the pinned versions of vLLM and transformers, and try without qwen.{role}.engine_args and "
                "quantization. If the reference does not fit on one GPU, set qwen.device=cpu."
            )
            with self.report.checking(f"{role} agrees with transformers", advice) as check:
                reference = await load_runner(self.settings.model_copy(update={"qwen": qwen}), answers.inputs)
                try:
                    gap, measure = await _gap(reference, answers)
                finally:
                    await reference.close()
                slack = _slack(answers.inputs)
                check.expect(gap <= slack, f"{measure} is {gap:.2g}, and may be {slack:g}")

    async def _check_budget(self, model: QwenModel, prompt: "Prompt", check: Check) -> None:
        generation, seconds = self.settings.qwen.generation, self.settings.retries.call_seconds
        try:
            tokens = await asyncio.wait_for(model.runner.generate(prompt, generation), seconds)
        except TimeoutError:
            check.expect(False, f"no reply within {seconds:g} s")
        answer = model.inputs.answer(tokens).strip()
        thought = tokens.index(model.inputs.token("</think>"))
        check.expect(
            answer and thought <= generation.thinking_budget,
            f"it thought for {thought} of {generation.thinking_budget} tokens, then said {answer[:200]!r}",
        )


def _prompts(inputs: "Inputs") -> list["Prompt"]:
    clips = [inputs.video(f"doctor/{name}", pan(name, 256, 15)) for name in CAPTIONS]
    if inputs.role == "generator":
        return [inputs.for_description(clips[0], "a dog instead", timestamps=False)]
    if inputs.role == "reranker":
        by_text = [inputs.for_score("a cat", None, clip) for clip in clips]
        return [*by_text, inputs.for_score("a hot drink instead", clips[0], clips[1])]
    visuals = [*clips, *inputs.pictures(pan("coffee", 256, 1).images)]
    return [*map(inputs.for_gallery, visuals), inputs.for_query(clips[0], "at night"), inputs.for_query(None, "a cat")]


async def _gap(reference: Any, answers: _Answers) -> tuple[float, str]:
    if answers.inputs.role == "generator":
        # Two greedy runs diverge at the first near-tie, so the reference is fed vLLM's tokens.
        regret = await reference.regret(answers.prompts[0], answers.outputs[0])
        return regret, "the largest log-probability gap of a greedy token"
    expected = np.array([await reference.pool(prompt) for prompt in answers.prompts])
    if answers.inputs.role == "reranker":
        return np.abs(expected - answers.outputs).max(), "the largest score difference"
    return 1 - (unit(expected) * unit(answers.outputs)).sum(axis=1).min(), "the largest cosine distance"


def _slack(inputs: "Inputs") -> float:
    deployed = inputs.deployed
    if deployed.quantization:
        return _SLACK["quantised"][inputs.role]
    return _SLACK["exact" if deployed.dtype == "float32" else "half"][inputs.role]
