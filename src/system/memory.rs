//! This machine's memory.

const HUGE_PAGE: usize = 2 << 20;

pub fn total_bytes() -> u64 {
    let info = rustix::system::sysinfo();
    (info.totalram as u64).saturating_mul(info.mem_unit.into())
}

/// Asks for huge pages under a large buffer. Faulting in small ones costs more than the copy into
/// them. Its first part keeps small ones, since it may never be filled.
pub fn prefer_huge_pages(buffer: &mut Vec<u8>) {
    let base = buffer.as_mut_ptr();
    let start = (base.addr() + HUGE_PAGE).next_multiple_of(HUGE_PAGE);
    let end = (base.addr() + buffer.capacity()) / HUGE_PAGE * HUGE_PAGE;
    if start < end {
        // SAFETY: the range lies within the allocation, and the advice changes none of its bytes.
        // It fails only where the kernel has no huge pages.
        unsafe { libc::madvise(base.with_addr(start).cast(), end - start, libc::MADV_HUGEPAGE) };
    }
}

/// glibc gives threads up to eight heaps for each core, and each keeps the most that it ever held.
/// It must come before threads are started.
pub fn limit_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes only numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}
