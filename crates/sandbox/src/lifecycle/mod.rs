//! What can be done with an instance.

mod start;
mod stop;
mod update;
mod work;

pub use self::start::{Started, create, start};
pub use self::stop::{Stopped, delete, stop, stop_for_restart};
pub use self::update::{reset, update};
pub use self::work::{copy_in, copy_out, exec, snapshot};
