//! Reads the MSUs of a pcap or pcapng file, for `replay` and `load --capture`.
//!
//! [`read`] gives the frames, and [`Layers`] finds the MSUs in them. Nothing above MTP3 is decoded.

mod file;
mod layers;
mod sigtran;

pub use file::{Frame, read};
pub use layers::Layers;
