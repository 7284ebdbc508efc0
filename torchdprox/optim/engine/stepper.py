"""Takes a step of any rule: screens, exchanges, and undoes the step if the exchange fails."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future

from torch import Tensor

from torchdprox._device import synchronize
from torchdprox._shards import WorkerRanks
from torchdprox.gossip import background
from torchdprox.gossip.agreement import require_agreement
from torchdprox.gossip.consensus import Address, Exchange
from torchdprox.optim.engine import pruning
from torchdprox.optim.engine.delivery import training_weights
from torchdprox.optim.engine.layout import Layout
from torchdprox.optim.engine.parameters import describe_parameters, resolve_prox
from torchdprox.optim.engine.rollback import Backup
from torchdprox.optim.engine.rule import Context, InFlight, Message, Rule
from torchdprox.optim.engine.screening import Scaling, Screen


class Stepper:
    """Holds only what follows from the groups and the state, so it can be rebuilt at any time."""

    unordered = False  # See `Address`.
    all_ranks: WorkerRanks | None = None  # Of this worker, those under DDP too, once looked for.

    def __init__(self, context: Context, kind: type[Rule]) -> None:
        self.context, self._kind = context, kind
        self._arrange()

    def step(self, scaling: Scaling | None) -> None:
        """Take a step, or raise and change nothing."""
        self._begin()
        self.rule.usage.look()
        if not self._take_gradients(scaling):
            return
        if self.rule.delay:
            self._step_while_messages_travel()
        elif self.rule.exchanges:
            with self._backup.undoing_failure() if self._backup else contextlib.nullcontext():
                self.rule.local()
                messages = self._screened(self.rule.propose())
                self._wait(self._send([*messages, *map(Message, self.rule.usage.announce())]))
        else:
            self.rule.local()
        self._commit(scaling)

    def would_wait(self) -> bool:
        """Whether messages that the next step needs are still on their way."""
        due = [arrived for _, _, arrived in self._due()]
        if not all(arrived.done() for arrived in due):
            # A backward pass may only be queued so far, and they may arrive while it runs.
            for device in {bucket.params[0].device for bucket in self.layout.buckets}:
                synchronize(device)
        return not all(arrived.done() for arrived in due)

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
            self.close()
            self._arrange()

    def settle(self) -> None:
        """Bring the state up to date, before it is read from outside."""
        self.rule.settle()

    def close(self) -> None:
        """Leave nothing half done, before the rule is replaced."""
        self.settle()
        if self._travelling and self.context.communicator.background is not None:
            self.context.communicator.background.finish()

    def spare(self) -> dict[Tensor, Tensor]:
        """Return memory shaped like the parameters, which is idle until the next step."""
        self.settle()
        return {p: room for bucket in self.layout.buckets for p, room in bucket.spare().items()}

    def _begin(self) -> None:
        self.refresh()
        self.rule.begin()
        self._newly_masked = pruning.renew_masks(self.rule, self.spare)
        self.context.edits.watch(self.layout.buckets, self.context.run.steps)

    def _take_gradients(self, scaling: Scaling | None) -> bool:
        """Return False if a lone worker should skip the step."""
        buckets = self.layout.buckets
        if self.screen.may_wait(buckets, scaling) and self.rule.try_gradients():
            return True
        self.rule.settle()
        gradient_of = self.screen.gradients(buckets, scaling)
        if gradient_of is not None:
            self.rule.take_gradients(gradient_of)
        return gradient_of is not None

    def _step_while_messages_travel(self) -> None:
        """The wait comes before anything changes, so there is nothing to undo."""
        run, rule = self.context.run, self.rule
        for earlier in rule.in_flight():
            self._send_off(earlier)
        due = self._due()
        rule.await_device()
        with self.context.timing.waiting():
            for _, _, arrived in due:
                arrived.result()
            self.context.communicator.confirm()
        rule.local()
        leaving = InFlight(run.steps + 1, self._next_rounds(), self._screened(rule.propose()))
        for _ in due:
            self._travelling.popleft()[1].commit()
        self._send_off(leaving)
        run.round = leaving.rounds.stop

    def _due(self) -> list[tuple[int, Exchange, Future[None]]]:
        return [flight for flight in self._travelling if flight[0] <= self.context.run.steps + 1]

    def _send_off(self, flight: InFlight) -> None:
        exchange, due = self._exchange_over(flight.rounds), flight.step + self.rule.delay
        turns = exchange.turns(*(message.channel for message in flight.messages))
        if (thread := self.context.communicator.background) is None:
            arrived = background.at_once(turns)
        else:
            steps = due - max(flight.step, self.context.run.steps)
            arrived = thread.start(turns, len(flight.rounds) + 1, steps)
        self._travelling.append((due, exchange, arrived))

    def _screened(self, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        self.screen.messages([each.channel.message for each in messages if not each.finite])
        return messages

    def _send(self, messages: Iterable[Message]) -> Exchange:
        exchange = self._exchange_over(self._next_rounds())
        for message in messages:
            exchange.start(message.channel, message.first_round)
        return exchange

    def _next_rounds(self) -> range:
        return range(self.context.run.round, self.context.run.round + self.rule.rounds)

    def _exchange_over(self, rounds: range) -> Exchange:
        address = Address(self.layout.digest + len(rounds), self.context.stream, self.unordered)
        return Exchange(self.context.communicator, rounds, address)

    def _wait(self, exchange: Exchange) -> None:
        with self.context.timing.waiting():
            exchange.finish()
            self.context.communicator.confirm()
        self.context.run.round = exchange.rounds.stop
        self.rule.usage.listen()

    def _commit(self, scaling: Scaling | None = None) -> None:
        pruning.measure(self.rule, scaling.scale if scaling else None)
        self.context.run.steps += 1
        with self.rule.usage.holding():
            self.rule.commit()
            for group in self._newly_masked:
                pruning.clear_pruned(self.rule, group)
        undone, masked = self.rule.usage.unused, self._newly_masked
        self.context.edits.remember(
            bucket
            for bucket in self.layout.buckets
            if not bucket.remembered or masked or (undone and not undone.isdisjoint(bucket.params))
        )
        self.rule.end()

    def _arrange(self) -> None:
        context, communicator = self.context, self.context.communicator
        for group in context.groups:
            resolve_prox(context.groups, group, communicator)
        self.rule = self._kind(context)
        # For each exchange: the step that needs it, and whether it has arrived.
        self._travelling: deque[tuple[int, Exchange, Future[None]]] = deque()
        for group in context.groups:
            pruning.forget_stale_agreement(self.rule, group)
        self._operators = [group["prox"] for group in context.groups]
        self.layout = Layout(self.rule)
        self.rule.buckets = self.layout.buckets
        context.edits.follow(
            self.layout.buckets, lambda param: training_weights(param, self.rule.state_of(param))
        )
        self.screen = Screen(self.rule)
        self._backup = None
        may_fail = communicator.size > communicator.local_workers  # Only between processes.
        if context.inner is not None and may_fail and not self.rule.delay:
            params = [param for bucket in self.layout.buckets for param in bucket.params]
            self._backup = Backup(context.inner, params, "cpu" if context.offload else None)
