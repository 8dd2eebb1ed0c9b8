"""The part of the preflight that watches a run's first step, and decides how its batches are read from then on."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import nn

from ccle_torch.integration import adapters
from ccle_torch.integration.checks import steps
from ccle_torch.integration.checks.changes import changes
from ccle_torch.integration.checks.differences import Differences
from ccle_torch.integration.model.borrowing import Purpose, borrowed
from ccle_torch.integration.model.identity import is_metric
from ccle_torch.integration.model.interception import interceptable
from ccle_torch.integration.model.randomness import preserved_randomness, states_outside_torch
from ccle_torch.integration.reading import structures
from ccle_torch.integration.reading.advice import UnreadableError
from ccle_torch.integration.reading.reading import Columns
from ccle_torch.integration.rows.calls import Call, Recording
from ccle_torch.integration.rows.collection import Collector
from ccle_torch.integration.rows.listening import Listener


class FirstListener(Listener):
    """A run's first listener. It reads its first batch in both ways, and fills in the run's `Findings`.

    | the reading | is compared with | which shows |
    |---|---|---|
    | asked before the step | that heard from it | whether we may listen |
    | its calls and its prediction | the step's | whether the step validates another predictor |
    """

    def __init__(self, model: Any, collector: Collector) -> None:
        super().__init__(model, collector)
        self._differences: Differences | None = None

    def begin(self, batch: Any) -> None:
        if self.collector.batches > 0:
            super().begin(batch)
            return
        self.batch = structures.cloned(batch)
        with suppress(Exception):  # the model may need the step's own autocast, which has yet to be seen
            self.asked = self.ask()
        if self.collector.stage == "val" and _is_traceable(self.model):
            self._differences = Differences(batch)
        reachable = interceptable(self.model)
        networks = [module for module in reachable if module is self.model or _is_network(module)]
        if self.layer not in reachable:  # its output is then never heard, and so we will ask
            self.layer = None
        self.recording = Recording(self.model, networks, self.marker, self.layer, self._differences)

    def end(self) -> None:
        if self.collector.batches > 0:
            super().end()
            return
        findings = self.findings
        step = self.stop()
        assert step is not None
        findings.listened = []
        if self.collector.stage == "val" and step.calls:  # a test keeps the conditions of its head
            conditions = replace(max(step.calls, key=_size).conditions, writes=findings.conditions.writes)
            if conditions != findings.conditions:
                findings.conditions = conditions
                self.asked = None
        columns = self.asked
        is_heard = columns is not None and self._is_heard(step, columns)
        if columns is not None and is_heard:
            self._compare(step, [], columns)  # the step has made each of our calls itself
        else:
            columns = self._ask_and_compare(step)
            is_heard = self.asked is None and self._is_heard(step, columns)
        if is_heard and self.collector.source.repeatable:  # a doubt about what was heard takes a replay to settle
            findings.listened = list(dict.fromkeys(step.answered))
        self.collector.add(self.batch, columns)
        if self.collector.source.batches == 1:  # no later batch will prompt this
            self.reread()

    def _is_heard(self, step: Recording, asked: Columns) -> bool:
        """Say whether the step's calls give the very reading that asking does, with no draws that are dear to undo."""
        with preserved_randomness(self.model.device):
            states = states_outside_torch()
            heard = self.hear(step)
            if heard is None or states != states_outside_torch():
                return False
        return not any(step.doubts) and not any(changes(asked, heard).values())

    def _ask_and_compare(self, step: Recording) -> Columns:
        """Ask the model again to see which calls that makes, compare them with the step's, and return the rows."""
        own = Recording(self.model, list({call.module for call in step.calls}))
        try:
            columns = self.ask()
        except UnreadableError:  # that error says it all
            raise
        except Exception:  # what the step does otherwise may be the cause, as when it cuts its input into windows
            self._compare(step, own.calls, None)
            raise
        finally:
            own.stop()
        if self.asked is not None:  # the step may have learnt from this batch
            columns = self.asked
        self._compare(step, own.calls, columns)
        return columns

    def _compare(self, step: Recording, own: list[Call], columns: Columns | None) -> None:
        reader = self.collector.reader
        findings = self.findings
        if self._differences is None or not step.is_whole:
            return
        if findings.departure is not None:  # a hook has edited the batch, and the step is not to blame
            return
        with suppress(RuntimeError, TypeError):  # tensors that cannot be compared
            findings.departure = steps.inputs_warning(self.batch, step.calls, own)
            if findings.departure or not columns or not (self._differences.found or self._differences.sums):
                return
            if reader.inverse_transform is not None:  # the step works in the model's units
                with borrowed(self.model, findings.conditions, Purpose.BATCH) as loan:
                    columns, _ = reader.untransformed().read(loan, self.batch, "val", self.collector.source.loader)
            findings.departure = steps.outputs_warning(self.batch, step.calls, self._differences, columns)


def _is_traceable(model: Any) -> bool:
    """A library's own step departs from its adapter on purpose, and a compiled module must run as it always does."""
    library = str(getattr(model.validation_step, "__module__", "")).partition(".")[0]
    return library not in adapters.OF_MODELS and all(module._compiled_call_impl is None for module in model.modules())


def _is_network(module: nn.Module) -> bool:
    """Losses and metrics are modules too, and belong to the step's own arithmetic."""
    has_weights = next(module.parameters(), None) is not None
    return has_weights and not is_metric(module) and not isinstance(module, nn.ModuleList | nn.ModuleDict)


def _size(call: Call) -> int:
    return sum(tensor.numel() for tensor in call.module.parameters() if not nn.parameter.is_lazy(tensor))
