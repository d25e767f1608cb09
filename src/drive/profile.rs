//! What is known of a drive's mechanics.

use crate::drive::geometry::{Layout, SeekCurve};
use crate::units::{Size, Span};

/// A drive as seen from the host. Angles are those at which completions are *seen*, so any
/// constant delay in reporting is part of the phase and of `overhead`.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Profile {
    /// One revolution.
    pub period: Span,
    pub layout: Layout,
    pub seek: SeekCurve,
    /// From sending a command to an idle drive until its arm starts to move.
    pub overhead: Span,
    /// A transfer ends no sooner after its first sector than the bus allows.
    pub bus_per_mib: Span,
    /// What the host adds, after the last sector, for each MiB that it is handed.
    pub copy_per_mib: Span,
    /// How far the drive reads on after a read.
    pub look_ahead: Size,
    /// Whether a request within one track starts wherever the head lands.
    pub zero_latency: bool,
}
