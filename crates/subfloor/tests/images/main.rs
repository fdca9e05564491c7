//! The `image` commands, against skopeo, umoci and a real registry.

mod sources;
mod support;
