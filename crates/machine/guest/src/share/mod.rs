//! The guest's half of a share. `protocol::share` has the messages.

mod in_use;
mod mount;
mod relay;
mod replay;

pub use mount::Mount;
