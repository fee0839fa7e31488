use super::super::despreader::Despreader;
use super::super::values::Level;
use super::*;
use crate::dsp::{error_db, random};

const NOISE_POWER: f32 = 0.2;

/// A full load whose gains ripple across the band, and each user's gains.
fn rippled_slot(format: &Format) -> (Slot, Vec<Vec<Complex32>>) {
    let grid = format.grid;
    let mut rng = random::stream(1, &[]);
    let ripple = |user: usize| {
        let mut gains = vec![Complex32::ONE; grid.carriers()];
        Tone::new(0.37 * user as f64, (1 + user % 3) as f64 / grid.carriers() as f64)
            .add_to(&mut gains, 0.3.into());
        gains
    };
    let gains: Vec<_> = (0..format.link.users).map(ripple).collect();
    let sent: Vec<_> = (0..format.link.users).map(|user| format.example_symbols(user)).collect();
    let mut slot = Slot {
        active: (0..gains.len()).collect(),
        delays_samples: vec![0.0; format.symbols],
        ..Slot::default()
    };
    let mut chips = Vec::new();
    for symbol in 0..format.symbols {
        let mut cells = random::noise(&mut rng, grid.carriers());
        vector::scale(&mut cells, NOISE_POWER.sqrt());
        for (user, gains) in gains.iter().enumerate() {
            grid.spread(user, &sent[user][symbol * grid.groups..][..grid.groups], &mut chips);
            vector::multiply(&mut chips, gains);
            vector::add_scaled(&mut cells, &chips, Complex32::ONE);
        }
        let mut cells: Vec<_> = grid.arrange(&cells).collect();
        let mut despread = cells.clone();
        Despreader::new(format).despread(&mut cells, 0.0, &mut despread);
        slot.cells.extend(cells);
        slot.despread.extend(despread);
    }
    let phasors = vec![Complex32::ONE; format.symbols];
    let level = || Level {
        amplitude: 1.0,
        variance: 0.12,
        phasors: phasors.clone(),
        variances: vec![0.12; format.symbols],
    };
    slot.levels.resize_with(gains.len(), level);
    (slot, gains)
}

/// Flat gains would err by -10.8 dB, and leave 0.72 of interference beside the noise.
#[test]
fn the_loop_learns_the_gains_and_leaves_little_but_the_noise() {
    let design = Design::example("fft_size = 256\nactive_subcarriers = 184\nsymbols = 20", "");
    let (slot, gains) = rippled_slot(&design.format);
    let mut cancellation = Cancellation::new(&design);
    let mut frame = Frame { users: vec![UserFrame::default(); gains.len()], ..Frame::default() };
    for (detect, limit_db) in
        [(Cancellation::cancel as fn(&mut _, &mut _, &_), -22.0), (Cancellation::spare, -17.0)]
    {
        detect(&mut cancellation, &mut frame, &slot);
        for (index, (user, gains)) in frame.users.iter().zip(&gains).enumerate() {
            assert!(
                error_db(&user.response.gains, gains) < limit_db,
                "{}",
                error_db(&user.response.gains, gains)
            );
            let sent = &design.format.example_symbols(index)[design.format.pilots[0].len()..];
            let pairs = user.llrs.iter().zip(bytemuck::cast_slice::<_, f32>(sent));
            assert!(pairs.filter(|(llr, axis)| *llr * *axis < 0.0).count() < user.llrs.len() / 100);
        }
    }
    cancellation.run(&frame, &slot, 0, 2);
    let last_power = cancellation.weigh_residual();
    assert!((0.8..1.35).contains(&(last_power / NOISE_POWER)), "{last_power}");
}
