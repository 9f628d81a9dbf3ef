//! Vectors whose size the input decides. A failed allocation would otherwise abort the process.

use crate::{Error, Result};

/// Returns an empty vector with room for so many items.
pub fn with_room<T>(length: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    let megabytes = length.saturating_mul(size_of::<T>()) >> 20;
    items.try_reserve_exact(length).map_err(|_| Error::OutOfMemory(megabytes))?;
    Ok(items)
}

/// Returns a vector with so many copies of a value.
pub fn filled<T: Clone>(value: T, length: usize) -> Result<Vec<T>> {
    // `vec!` gets zeros from the system without writing them, so the reservation serves only as a
    // probe. Without `black_box`, the compiler would remove it as unused.
    drop(std::hint::black_box(with_room::<T>(length)?));
    Ok(vec![value; length])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impossible_size_is_an_error() {
        assert_eq!(filled(0.0, 3), Ok(vec![0.0; 3]));
        assert_eq!(filled(0.0, 1 << 57), Err(Error::OutOfMemory(1 << 40)));
    }
}
