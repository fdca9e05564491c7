//! Which of the host's credentials a guest may use, and the way that its requests take.

use std::sync::Arc;

pub use guest::broker::{Answer, Ask, MAX_SSH_MESSAGE, Service};
use guest::mux::Stream;
pub use guest::wire::Bytes;
use guest::wire::Wire;
use serde::{Deserialize, Serialize};

/// Decides each request of one guest.
pub type Broker = Arc<dyn Fn(Ask) -> Answer + Send + Sync>;

/// Stored with an instance. It names credentials and holds none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forward {
    pub ssh: bool,
    pub registries: Vec<String>,
    pub aws_command: Option<String>,
}

impl Forward {
    pub fn offers(&self, service: Service) -> bool {
        match service {
            Service::Ssh => self.ssh,
            Service::Docker => !self.registries.is_empty(),
            Service::Aws => self.aws_command.is_some(),
        }
    }

    pub(crate) fn services(&self) -> Vec<Service> {
        Service::ALL.into_iter().filter(|service| self.offers(*service)).collect()
    }
}

/// Answers the streams that a guest opens. A few threads take turns, so that it cannot make the host start more.
pub(crate) fn serve(streams: &crossbeam_channel::Receiver<Stream>, broker: &Broker) {
    const THREADS: usize = 4;
    for _ in 0..THREADS {
        let (streams, broker) = (streams.clone(), broker.clone());
        std::thread::spawn(move || {
            for stream in streams {
                // A guest that speaks nonsense or hangs up gets no answer.
                let _ = Ask::receive(&stream).and_then(|ask| broker(ask).send(&stream));
            }
        });
    }
}
