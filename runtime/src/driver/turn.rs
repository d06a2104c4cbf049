//! A handler's turn: the time from its start until it returns or first waits. The engine starts
//! handlers only as fast as their turns end.

use std::time::{Duration, Instant};

use tchannel_core::HandlerId;

use super::{Command, CommandSender};

/// What the driver tells the engine of turns that have ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TurnReport {
    pub handler: HandlerId,
    /// The scheduler's epoch when the turns were handed out.
    pub epoch: u32,
    pub count: u32,
    /// How long they took together, if they began at all.
    pub took: Option<Duration>,
}

/// The turn of one handler. Dropping it ends the turn.
#[derive(Debug)]
pub struct Turn {
    commands: CommandSender,
    report: TurnReport,
    began: Option<Instant>,
}

impl Turn {
    pub(super) fn new(commands: CommandSender, handler: HandlerId, epoch: u32) -> Self {
        Self { commands, report: TurnReport { handler, epoch, count: 1, took: None }, began: None }
    }

    /// Notes that the handler starts to run at `now`.
    pub fn begin(&mut self, now: Instant) {
        self.began = Some(now);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let took = self.began.map(|began| began.elapsed());
        self.commands.send(Command::TurnsEnded(TurnReport { took, ..self.report }));
    }
}
