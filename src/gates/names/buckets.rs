//! Many short lists in one allocation.

pub struct Buckets<T> {
    /// Where each bucket starts in `items`, and last where they end.
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T: Copy + Default> Buckets<T> {
    /// Files each item under its bucket, which is below `count`.
    pub fn new(count: usize, filed: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0_u32; count + 1];
        for (bucket, _) in filed.clone() {
            if let Some(size) = starts.get_mut(bucket) {
                *size += 1;
            }
        }
        let mut total = 0;
        for end in &mut starts {
            total += *end;
            *end = total;
        }
        // Filling each bucket from its end leaves `starts` at the starts.
        let mut items = vec![T::default(); total as usize];
        for (bucket, item) in filed {
            if let Some(start) = starts.get_mut(bucket) {
                *start -= 1;
                if let Some(slot) = items.get_mut(*start as usize) {
                    *slot = item;
                }
            }
        }
        Self { starts, items }
    }

    pub fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn get(&self, bucket: usize) -> &[T] {
        match self.starts.get(bucket..bucket + 2) {
            Some(&[start, end]) => self.items.get(start as usize..end as usize),
            _ => None,
        }
        .unwrap_or_default()
    }
}
