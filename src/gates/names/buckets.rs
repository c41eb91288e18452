//! Many short lists in one allocation, in compressed sparse row layout.

pub struct FlatBuckets<T> {
    /// The offset of each bucket in `items`, followed by the total length.
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T: Copy + Default> FlatBuckets<T> {
    /// Builds `count` buckets from `(bucket, item)` pairs. Each bucket number must be below
    /// `count`.
    pub fn new(count: usize, entries: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0_u32; count + 1];
        for (bucket, _) in entries.clone() {
            if let Some(size) = starts.get_mut(bucket) {
                *size += 1;
            }
        }
        let mut total = 0;
        for end in &mut starts {
            total += *end;
            *end = total;
        }
        // `starts` holds the end offsets here. Filling backwards turns them into start offsets.
        let mut items = vec![T::default(); total as usize];
        for (bucket, item) in entries {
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
