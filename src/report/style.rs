//! How a plot's curves are told apart. A receiver's colour depends on its name alone, so that it
//! keeps it from one plot to the next.

/// Okabe and Ito's colours and three of Tol's, which colour-blind readers can tell apart.
const COLOURS: [&str; 10] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#999933",
    "#000000",
];
/// These have the first colours to themselves.
const USUAL_RECEIVERS: [&str; 4] = ["best", "paper", "genie", "genie-paper"];
/// Circle, square, triangle, diamond and cross, as paths around their centre.
const MARKERS: [&str; 5] = [
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "m-3.5-3.5h7v7h-7z",
    "m0-5l4.5 8h-9z",
    "m0-5l5 5l-5 5l-5-5z",
    "m-4-4l8 8m0-8l-8 8",
];
const DASHES: [&str; 4] = ["none", "2 3", "10 3", "10 3 2 3"];
const THEORY: Style = Style { colour: "#555", marker: "", dashes: "6 4" };

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    Receiver(String),
    /// Left out of the choice of axes.
    Theory,
    /// Takes the first colour that is free.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Style {
    pub colour: &'static str,
    pub marker: &'static str,
    pub dashes: &'static str,
}

fn colour_of(receiver: &str) -> usize {
    let spare = COLOURS.len() - USUAL_RECEIVERS.len();
    let by_name = || USUAL_RECEIVERS.len() + crc32fast::hash(receiver.as_bytes()) as usize % spare;
    USUAL_RECEIVERS.iter().position(|usual| *usual == receiver).unwrap_or_else(by_name)
}

/// Curves of one colour differ in marker and dashes. Where all are one receiver's, colour has no
/// receivers to tell apart, and only the first curve has that receiver's.
pub fn styles(roles: &[&Role]) -> Vec<Style> {
    let own_colour =
        |role: &&Role| if let Role::Receiver(name) = role { Some(colour_of(name)) } else { None };
    let receivers: Vec<_> = roles.iter().filter(|role| own_colour(role).is_some()).collect();
    let is_one_receiver = receivers.iter().all(|role| *role == receivers[0]);
    let reserved: Vec<_> = roles.iter().filter_map(own_colour).collect();
    let mut uses = [0; COLOURS.len()];
    let style = |role: &&Role| {
        if **role == Role::Theory {
            return THEORY;
        }
        // Beside receivers, the usual ones' colours would mislead.
        let first_free =
            if **role == Role::Other && !reserved.is_empty() { USUAL_RECEIVERS.len() } else { 0 };
        let least_used = (first_free..COLOURS.len())
            .min_by_key(|colour| uses[*colour] + usize::from(reserved.contains(colour)));
        let own = own_colour(role).filter(|&colour| uses[colour] == 0 || !is_one_receiver);
        let colour = own.or(least_used).unwrap_or(0);
        let earlier = uses[colour];
        uses[colour] += 1;
        Style {
            colour: COLOURS[colour],
            marker: MARKERS[(colour + earlier) % MARKERS.len()],
            dashes: DASHES[earlier % DASHES.len()],
        }
    };
    roles.iter().map(style).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn styles_of(names: &[&str]) -> Vec<Style> {
        let roles: Vec<_> = names.iter().map(|&name| Role::Receiver(name.to_owned())).collect();
        styles(&roles.iter().collect::<Vec<_>>())
    }

    #[test]
    fn a_receiver_keeps_its_colour_in_any_company() {
        let alone = ["paper", "mine"].map(|name| styles_of(&[name])[0].colour);
        let together = styles_of(&["best", "mine", "ekf", "paper", "paper"]);
        assert_eq!([together[3].colour, together[1].colour], alone);
        assert_eq!(together[4].colour, together[3].colour);
    }

    #[test]
    fn no_two_curves_look_alike() {
        for names in [&["best"; 18][..], &["best", "paper"].repeat(8)] {
            let styles = styles_of(names);
            assert!((1..styles.len()).all(|index| !styles[..index].contains(&styles[index])));
        }
    }
}
