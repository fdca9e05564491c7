//! What a supervisor tells the process that started it, and what anyone may ask on its socket.

use std::path::PathBuf;
use std::time::Duration;

use image::Reads;
use serde::{Deserialize, Serialize};

use crate::failure::Failure;

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The guest takes commands, through this socket.
    Ready(#[serde(with = "files::any_path")] PathBuf),
    /// All is cleaned up.
    Ended(Result<Ended, Failure>),
}

#[derive(Serialize, Deserialize)]
pub struct Ended {
    /// Whether the guest shut down, and was not ended for us.
    pub by_itself: bool,
    pub reads: Option<Reads>,
}

/// One for each connection. It gets an [`Answer`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered once the guest takes commands. From then on the connection is a stream to its agent.
    Agent,
    /// Answered at once. The guest shuts down as soon as it can, and does not boot again.
    Stop(Stop),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stop {
    /// How long a service gets to end after its StopSignal.
    pub grace: Duration,
    /// Whether a start follows, so that the instance must not be deleted.
    pub is_restart: bool,
}

pub type Answer = Result<(), Failure>;
