//! What long reads cost beyond the platter's own time, and whether they start where the head lands.

use super::positions::Tracks;
use super::reader::{Reader, quantile};
use super::seeks::sector_at;
use super::spindle::Spindle;
use super::{LONGEST_READ, Refusal};
use crate::drive::Profile;
use crate::units::{Extent, Size, Span, Turns};

const TRIALS: usize = 14;

struct Trial {
    /// For each MiB: the platter's time, what came after it, and the time from the cache.
    platter: Span,
    after: Span,
    cached: Option<Span>,
    /// Whether the read ended before its last sector could have come round in order.
    early: bool,
}

/// Fills in `bus_per_mib`, `copy_per_mib` and `zero_latency`.
pub async fn measure(
    reader: &mut Reader,
    spindle: &mut Spindle,
    profile: &mut Profile,
) -> Result<(), Refusal> {
    let (mut ahead, mut within) = (Vec::new(), Vec::new());
    let tracks = Tracks::new(&profile.layout);
    for _ in 0..TRIALS {
        ahead.extend(trial(reader, spindle, profile, &tracks, false).await?);
        within.extend(trial(reader, spindle, profile, &tracks, true).await?);
    }
    profile.zero_latency = within.iter().filter(|trial| trial.early).count() * 2 > within.len();
    let platter = quantile(ahead.iter().map(|trial| trial.platter), 0.5).unwrap_or_default();
    let after = quantile(ahead.iter().map(|trial| trial.after), 0.35).unwrap_or_default();
    let cached = quantile(ahead.iter().filter_map(|trial| trial.cached), 0.35);
    let after = after.max(Span::ZERO);
    // A bus that is slower than the platter makes long reads late just as copying does.
    (profile.bus_per_mib, profile.copy_per_mib) = match cached {
        Some(cached) if cached < platter + after * 0.5 => ((cached - after).max(Span::ZERO), after),
        _ if after > platter * 0.25 => (platter + after, Span::ZERO),
        _ => (Span::ZERO, after),
    };
    Ok(())
}

/// Reads half a track, with the head landing well before it or else `within` it.
async fn trial(
    reader: &mut Reader,
    spindle: &mut Spindle,
    profile: &Profile,
    tracks: &Tracks<'_>,
    within: bool,
) -> Result<Option<Trial>, Refusal> {
    let [from, track] = [(); 2].map(|()| tracks.get(reader.random.u64(..tracks.count())));
    let start = reader.align(track.extent.start + track.extent.len * 0.1);
    let end = reader.align(start + (track.extent.len * 0.5).min(LONGEST_READ));
    let extent = Extent::between(start, end);
    if extent.len < Size::kib(16) || reader.may_be_cached(start) {
        return Ok(None);
    }
    let (sweep, sector) = (track.sweep(extent.len), reader.shape.sector);
    let landing = track.angle_of(start) + if within { sweep * 0.4 } else { Turns(-0.25) };
    let overhead = if reader.chained() > 1 { Span::ZERO } else { profile.overhead };
    let travel = overhead + profile.seek.between(&from, &track);
    let first =
        Extent::new(sector_at(reader, &from, landing - spindle.phase.turns_in(travel)), sector);
    let reads = reader.burst(&[first, extent, extent], reader.chained()).await?;
    let [Some(left), Some(long), again] = reads[..] else { return Ok(None) };
    if left.is_cached || long.timing.done < left.timing.done {
        return Ok(None);
    }
    spindle.listen(reader, |offset| profile.layout.track_of(offset));
    spindle.observe_together(vec![(from.angle_of(first.end()), left.timing.done)]);
    let per_mib = |span: Span| span * (Size::mib(1) / extent.len);
    let arrival = left.timing.done + travel;
    Ok(Some(Trial {
        platter: per_mib(spindle.phase.time_for(sweep)),
        after: per_mib(spindle.lateness(&track, end, long.timing.done)),
        cached: again.zip(reader.cache.hit).map(|(again, hit)| per_mib(again.took - hit)),
        early: long.timing.done < arrival + spindle.phase.time_for(Turns(1.0) + sweep * 0.45),
    }))
}
