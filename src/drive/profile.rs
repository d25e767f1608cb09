//! What is known of a drive's mechanics.

use crate::drive::geometry::{Cylinders, Layout, SeekCurve};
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

impl Profile {
    /// A map whose seeks have yet to be timed. It is kept to go on from, and predicts nothing.
    pub fn untimed(period: Span, look_ahead: Size, layout: Layout) -> Self {
        let seek = vec![(Cylinders(0.0), Span::ZERO)].try_into().expect("one point is a curve");
        let (overhead, bus_per_mib, copy_per_mib, zero_latency) = Default::default();
        Self { period, layout, seek, overhead, bus_per_mib, copy_per_mib, look_ahead, zero_latency }
    }

    pub fn is_timed(&self) -> bool {
        self.seek.points().iter().any(|(_, time)| *time > Span::ZERO)
    }

    pub fn with_layout(&self, layout: Layout) -> Self {
        Self { layout, seek: self.seek.clone(), ..*self }
    }
}
