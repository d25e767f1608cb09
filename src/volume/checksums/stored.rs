//! The stored checksums, for those who may wait for each request: opening, copying and judging.

use rustix::io::Errno;

use super::header::Header;
use super::layout::{GROUP_BLOCKS, Group, HEADER_COPY, Layout, PAGE};
use super::metadata::{File, MetadataRequest, Perform};
use super::page::Page;
use super::summary::Summary;
use crate::units::{BLOCK, BlockRange, BlockSet, Size};

/// Empty if it is damaged or cannot be read. Its generation is not looked at.
pub fn load_page(layout: &Layout, group: Group, perform: Perform<'_>) -> Page {
    let bytes = perform(MetadataRequest::Load(File::Checksums, layout.page_at(group), BLOCK));
    let page = bytes.ok().and_then(|bytes| Page::decode(layout, group, &bytes));
    page.map_or(Page::EMPTY, |(page, _)| page)
}

/// Shows `look` every sound page in the file, outdated ones too. Returns whether all could be read.
pub fn for_each_page(
    layout: &Layout,
    perform: Perform<'_>,
    mut look: impl FnMut(Group, &Page),
) -> bool {
    let mut has_read_all = true;
    for groups in (0..layout.summary_pages()).map(|page| layout.groups_in(page)) {
        let (at, len) = (layout.page_at(Group(groups.start)), Size((groups.len() * PAGE) as u64));
        let bytes = perform(MetadataRequest::Load(File::Checksums, at, len));
        has_read_all &= bytes.is_ok();
        let bytes = bytes.unwrap_or_default();
        for (group, bytes) in groups.map(Group).zip(bytes.chunks(PAGE)) {
            Page::decode(layout, group, bytes).inspect(|(page, _)| look(group, page));
        }
    }
    has_read_all
}

/// Also says whether all of it was sound.
pub fn load_summary(layout: Layout, perform: Perform<'_>) -> Result<(Summary, bool), Errno> {
    let (mut summary, mut is_sound, mut first) = (Summary::empty(layout), true, 0);
    while first < layout.summary_pages() {
        let pages = layout.summary_run(first);
        let len = Size((pages.len() * PAGE) as u64);
        let bytes =
            match perform(MetadataRequest::Load(File::Checksums, layout.summary_at(first), len)) {
                // A bad sector is damage. Anything else may pass, and must cost no checksums.
                Err(Errno::IO) => Default::default(),
                other => other?,
            };
        for (index, page) in pages.clone().enumerate() {
            is_sound &= summary.read(page, bytes.get(index * PAGE..).unwrap_or_default());
        }
        first = pages.end;
    }
    Ok((summary, is_sound))
}

/// Drops the checksums of `blocks`, and so the parity of their stripes. They may lie past the end of
/// the disk, within its last group.
pub fn forget(layout: &Layout, summary: &mut Summary, blocks: &BlockSet, perform: Perform<'_>) {
    let mut from = Group(0);
    while let Some(run) =
        blocks.run_from(from.start()).filter(|run| Group::of(run.start).0 < layout.groups())
    {
        let group = Group::of(run.start);
        let (entry, at) = (summary.get(group), layout.page_at(group));
        from = Group(group.0 + 1);
        let whole = layout.blocks_of(group);
        let page = match entry {
            _ if entry.is_empty() || blocks.count_in(whole) == whole.count() => None,
            _ if entry.is_zeros() => Some((Page::of_zeros(layout, group), entry.generation())),
            _ => perform(MetadataRequest::Load(File::Checksums, at, BLOCK))
                .ok()
                .and_then(|bytes| Page::admitted(layout, group, entry, &bytes)),
        };
        let stored = page.and_then(|(mut page, generation)| {
            let runs = blocks.runs_in(BlockRange::at(group.start(), GROUP_BLOCKS));
            runs.for_each(|run| page.forget(layout, run));
            let entry = entry.of_generation(generation.wrapping_add(1)).counting(page.counts());
            let bytes = page.encode(layout, group, entry.generation());
            perform(MetadataRequest::Store(File::Checksums, at, bytes.into())).ok().map(|_| entry)
        });
        summary.set(group, stored.unwrap_or(entry.emptied()));
    }
}

/// Makes the pages durable, then the summary, and then the header.
pub fn commit(
    layout: &Layout,
    header: &mut Header,
    summary: &mut Summary,
    perform: Perform<'_>,
) -> Result<(), Errno> {
    perform(MetadataRequest::Sync(File::Checksums))?;
    while let Some((pages, bytes)) = summary.take_unsaved() {
        perform(MetadataRequest::Store(File::Checksums, layout.summary_at(pages.start), bytes))?;
    }
    perform(MetadataRequest::Sync(File::Checksums))?;
    header.summary_age = summary.age();
    // Commits to come must find their room taken, even if the folder is full by then.
    let mut start = header.next_commit().to_vec();
    start.resize(2 * HEADER_COPY.as_usize(), 0);
    perform(MetadataRequest::Commit(File::Checksums, 0, start.into())).map(drop)
}
