//! What a user probably meant.

/// One slip is allowed in so many letters.
const LETTERS_PER_SLIP: usize = 3;

/// The one of `names` that is nearest to `typed`, if it is near enough to have been meant.
pub fn suggestion<'a>(typed: &str, names: &[&'a str]) -> Option<&'a str> {
    let slips = |name: &str| strsim::damerau_levenshtein(&typed.to_lowercase(), &name.to_lowercase());
    let nearest = names.iter().copied().min_by_key(|name| slips(name))?;
    (slips(nearest) <= nearest.len().div_ceil(LETTERS_PER_SLIP)).then_some(nearest)
}
