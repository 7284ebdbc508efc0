"""Takes a step of any rule: screens, exchanges, and undoes the step if the exchange fails."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

from torchdprox.gossip.agreement import require_agreement
from torchdprox.gossip.consensus import Address, Exchange
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.layout import Layout
from torchdprox.optim.engine.parameters import describe_parameters, resolve_prox
from torchdprox.optim.engine.rollback import Backup
from torchdprox.optim.engine.rule import Context, Message, Rule
from torchdprox.optim.engine.screening import Scaling, Screen


class Stepper:
    """Holds only what follows from the groups and the state, so it can be rebuilt at any time."""

    unordered = False  # See `Address`.

    def __init__(self, context: Context, kind: type[Rule]) -> None:
        self.context, self._kind = context, kind
        self._arrange()

    def step(self, scaling: Scaling | None) -> None:
        """Take a step, or raise and change nothing."""
        self._begin()
        if not self._take_gradients(scaling):
            return
        if self.rule.exchanges:
            with self._backup.undoing_failure() if self._backup else contextlib.nullcontext():
                self.rule.local()
                messages = self._screened(self.rule.propose())
                self._wait(self._send(messages))
        else:
            self.rule.local()
        self._commit()

    def refresh(self) -> None:
        """Catch up with new operators, new groups, and parameters that were frozen or moved."""
        groups, communicator = self.context.groups, self.context.communicator
        for index, group in enumerate(groups):
            if index >= len(self._operators) or group.get("prox") is not self._operators[index]:
                resolve_prox(groups, group, communicator)
        self._operators: list[object] = [group["prox"] for group in groups]
        if not self.layout.follow():
            if (settings := describe_parameters(groups)) != self.layout.settings:
                require_agreement(communicator, settings)
            self.settle()
            self._arrange()

    def settle(self) -> None:
        """Bring the state up to date, before it is read from outside."""
        self.rule.settle()

    def _begin(self) -> None:
        self.refresh()
        self._newly_masked = pruning.renew_masks(self.rule)
        self.context.edits.watch(self.layout.buckets, self.context.run.steps)
        self.rule.begin()

    def _take_gradients(self, scaling: Scaling | None) -> bool:
        """Return False if a lone worker should skip the step."""
        buckets = self.layout.buckets
        if self.screen.may_wait(buckets, scaling) and self.rule.try_gradients():
            return True
        self.rule.settle()
        gradients = self.screen.gradients(buckets, scaling)
        if gradients is not None:
            self.rule.take_gradients(dict(zip(buckets, gradients, strict=True)))
        return gradients is not None

    def _screened(self, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        self.screen.messages([each.channel.message for each in messages if not each.finite])
        return messages

    def _send(self, messages: Iterable[Message]) -> Exchange:
        run = self.context.run
        rounds = run.plan.polynomial.rounds
        address = Address(self.layout.digest + rounds, self.context.stream, self.unordered)
        exchange = Exchange(self.context.communicator, run.round, rounds, address)
        for message in messages:
            exchange.start(message.channel, message.first_round)
        return exchange

    def _wait(self, exchange: Exchange) -> None:
        with self.context.timing.waiting():
            exchange.finish()
        self.context.run.round = exchange.next_round

    def _commit(self) -> None:
        self.context.run.steps += 1
        self.rule.commit()
        for group in self._newly_masked:
            pruning.clear_pruned(self.rule, group)
        for bucket in self.layout.buckets if self._newly_masked else ():
            bucket.remember()

    def _arrange(self) -> None:
        context, communicator = self.context, self.context.communicator
        self.rule = self._kind(context)
        for group in context.groups:
            resolve_prox(context.groups, group, communicator)
            pruning.forget_stale_agreement(self.rule, group)
        self._operators = [group["prox"] for group in context.groups]
        self.layout = Layout(self.rule)
        self.rule.buckets = self.layout.buckets
        context.edits.follow(self.layout.buckets)
        self.screen = Screen(self.rule)
        # Only between processes can an exchange fail.
        self._backup = None
        if context.inner is not None and communicator.size > communicator.local_workers:
            params = [param for bucket in self.layout.buckets for param in bucket.params]
            self._backup = Backup(context.inner, params, "cpu" if context.offload else None)
