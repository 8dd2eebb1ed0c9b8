"""The part of the preflight that watches a run's first step, and decides how its batches are read from then on."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ccle_torch.integration import adapters
from ccle_torch.integration.checks import steps
from ccle_torch.integration.checks.changes import changes, was_edited
from ccle_torch.integration.checks.differences import Differences
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from ccle_torch.integration.model.identity import is_metric
from ccle_torch.integration.model.interception import interceptable
from ccle_torch.integration.model.randomness import preserved_randomness, states_outside_torch
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.advice import UnreadableError
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.calls import Call, Marker, Recording
from ccle_torch.integration.rows.listening import Listener


class FirstStep:
    """Reads one batch in every way: asked before the step, heard from it, and asked after it.

    It is made before the loop draws that batch, and fills in the collector's `Findings`.

    Attributes:
        warning: What the step does otherwise than the reading, if it validates another predictor.
    """

    def __init__(self, trainer: Any, listener: Listener) -> None:
        self.warning: str | None = None
        self._listener, self._collector, self._model = listener, listener.collector, listener.model
        self._differences: Differences | None = None
        # No hook lies between the transfer, which a replay repeats, and the other callbacks, which it does not.
        self._strategy = trainer.strategy
        self._transferred: list[Any] = []
        if self._collector.stage == "val" and "batch_to_device" not in vars(self._strategy):
            self._strategy.batch_to_device = self._transfer

    def begin(self, batch: Any) -> None:
        listener, model = self._listener, self._model
        self.stop()
        self._collector.findings.is_edited = any(was_edited(earlier, batch) for earlier in self._transferred)
        self._transferred.clear()
        listener.batch = structures.cloned(batch)
        with suppress(Exception):  # the model may need the step's own autocast, which has yet to be seen
            listener.asked = self._collector.ask(model, listener.batch)
        if self._collector.stage == "val" and _is_traceable(model):
            self._differences = Differences(batch)
        reachable = interceptable(model)
        self._networks = [module for module in reachable if module is model or _is_network(module)]
        layer = listener.layer if listener.layer in reachable else None
        self._can_listen = layer is listener.layer and self._collector.source.repeatable  # a doubt needs a replay
        listener.recording = Recording(model, self._networks, Marker(model), layer, self._differences)

    def end(self) -> None:
        listener, collector, findings = self._listener, self._collector, self._collector.findings
        step = listener.stop()
        assert step is not None
        findings.listened = []
        if collector.stage == "val" and step.calls:  # a test keeps the conditions that the head was calibrated under
            conditions = replace(max(step.calls, key=_size).conditions, writes=findings.conditions.writes)
            if conditions != findings.conditions:
                findings.conditions = conditions
                listener.asked = None
        after = self._ask_and_compare(step)
        findings.learns = listener.has_learnt(after)
        columns = listener.asked or after
        if self._can_listen and not findings.learns and self._is_heard(step, columns):
            findings.listened = list(dict.fromkeys(step.answered))
        collector.add(listener.batch, columns)

    def stop(self) -> None:
        if vars(self._strategy).get("batch_to_device") == self._transfer:
            del self._strategy.batch_to_device

    def _is_heard(self, step: Recording, asked: Columns) -> bool:
        """Say whether the step's calls give the very reading that asking does, with no draws that are dear to undo."""
        with preserved_randomness(self._model.device):
            states = states_outside_torch()
            heard = self._listener.hear(step)
            if heard is None or states != states_outside_torch():
                return False
        return not any(step.doubts) and not any(changes(asked, heard).values())

    def _transfer(self, *arguments: Any, **keywords: Any) -> Any:
        batch = type(self._strategy).batch_to_device(self._strategy, *arguments, **keywords)
        with suppress(Exception):
            self._transferred[:] = [structures.cloned(batch)]
        return batch

    def _ask_and_compare(self, step: Recording) -> Columns:
        """Ask the model again, and compare that reading's calls and columns with what the step did."""
        batch = self._listener.batch
        own = Recording(self._model, list({call.module for call in step.calls}))
        compare = partial(self._compare, step, own.calls)
        try:
            columns = self._collector.ask(self._model, batch)
        except UnreadableError:  # that error says it all
            raise
        except Exception:  # what the step does otherwise may be the cause, as when it cuts its input into windows
            compare(None)
            raise
        finally:
            own.stop()
        compare(columns)
        return columns

    def _compare(self, step: Recording, own: list[Call], columns: Columns | None) -> None:
        if self._differences is None or not step.is_whole:
            return
        batch, collector = self._listener.batch, self._collector
        with suppress(RuntimeError, TypeError):  # tensors that cannot be compared
            self.warning = steps.inputs_warning(batch, step.calls, own)
            if self.warning is not None or columns is None or not (self._differences.found or self._differences.sums):
                return
            if collector.reader.inverse_transform is not None:  # the step works in the model's units
                with borrowed(self._model, collector.findings.conditions, Purpose.BATCH) as loan:
                    columns, _ = collector.reader.untransformed().read(loan, batch, "val", collector.source.loader)
            # The reading before the step is the one that the step's own prediction should equal.
            elif self._listener.asked is not None:
                columns = self._listener.asked
            self.warning = steps.outputs_warning(batch, step.calls, self._differences, columns)


def _is_traceable(model: Any) -> bool:
    """A library's own step departs from its adapter on purpose, and a compiled module must run as it always does."""
    library = str(getattr(model.validation_step, "__module__", "")).partition(".")[0]
    return library not in adapters.OF_MODELS and all(module._compiled_call_impl is None for module in model.modules())


def _is_network(module: nn.Module) -> bool:
    """Losses and metrics are modules too, and belong to the step's own arithmetic."""
    has_weights = next(module.parameters(), None) is not None
    return has_weights and not is_metric(module) and not isinstance(module, nn.ModuleList | nn.ModuleDict)


def _size(call: Call) -> int:
    return sum(Tensor.numel(tensor) for tensor in call.module.parameters() if not nn.parameter.is_lazy(tensor))
