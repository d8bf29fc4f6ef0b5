//! Both ways, against the `roaring` crate.

use ::roaring::{RoaringBitmap, RoaringTreemap};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::set::tests::{LIMIT, Model, assert_same, sample};

fn random_bitmap(rng: &mut StdRng) -> RoaringBitmap {
    let mut bitmap = RoaringBitmap::new();
    for _ in 0..rng.random_range(0..7) {
        let base =
            *[0, 1 << 16, 5 << 16, rng.random::<u32>() << 16, u32::MAX << 16].choose(rng).unwrap();
        let count = *[1, 40, 300, 4096, 4097, 9000].choose(rng).unwrap();
        if rng.random() {
            let start = base + rng.random_range(0..=65_536 - count);
            bitmap.insert_range(start..=start + (count - 1));
        } else {
            bitmap.extend((0..count).map(|_| base + u32::from(rng.random::<u16>())));
        }
    }
    if rng.random() {
        bitmap.optimize();
    }
    bitmap
}

/// With its members.
fn random_payload(rng: &mut StdRng, width: Width) -> (Vec<u8>, Vec<u64>) {
    let mut bytes = Vec::new();
    if width == Width::Bits32 {
        let bitmap = random_bitmap(rng);
        bitmap.serialize_into(&mut bytes).unwrap();
        return (bytes, bitmap.iter().map(u64::from).collect());
    }
    let highs = [0, 1, i32::MAX as u32, 1 << 31, u32::MAX].into_iter();
    let highs: Vec<u32> = highs.filter(|_| rng.random_ratio(1, 3)).collect();
    let map =
        RoaringTreemap::from_bitmaps(highs.into_iter().map(|high| (high, random_bitmap(rng))));
    map.serialize_into(&mut bytes).unwrap();
    (bytes, map.iter().collect())
}

#[test]
fn payloads_come_in_and_go_out_whole() {
    for seed in 0..120 {
        let mut rng = StdRng::seed_from_u64(seed);
        let width = [Width::Bits32, Width::Bits64][seed as usize % 2];
        let (bytes, members) = random_payload(&mut rng, width);
        let set = Payload::survey(&bytes, width).unwrap().read(LIMIT).unwrap();
        let model: Model = members.iter().map(|member| member.to_string().into()).collect();
        assert_same(&set, &model);
        let out = export(&set, width, usize::MAX).unwrap();
        let back: Vec<u64> = match width {
            Width::Bits32 => {
                RoaringBitmap::deserialize_from(&out[..]).unwrap().iter().map(u64::from).collect()
            }
            Width::Bits64 => RoaringTreemap::deserialize_from(&out[..]).unwrap().iter().collect(),
        };
        assert!(back == members, "seed {seed}");
        let (mut other, other_model) = sample(&mut rng);
        assert_eq!(other.absorb(set, LIMIT), model.difference(&other_model).count());
        assert_same(&other, &(&model | &other_model));
    }
}

#[test]
fn a_torn_payload_is_refused_and_a_damaged_one_never_makes_a_broken_set() {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let width = [Width::Bits32, Width::Bits64][seed as usize % 2];
        let (bytes, _) = random_payload(&mut rng, width);
        for _ in 0..12 {
            assert!(Payload::survey(&bytes[..rng.random_range(0..bytes.len())], width).is_err());
            let mut damaged = bytes.clone();
            let reach = *[bytes.len(), bytes.len().min(60)].choose(&mut rng).unwrap();
            damaged[rng.random_range(0..reach)] ^= 1 << rng.random_range(0..8);
            if let Ok(set) = Payload::survey(&damaged, width).and_then(|it| it.read(LIMIT)) {
                let mut count = 0;
                set.for_each(|member| count += usize::from(set.contains(member)));
                assert_eq!(count, set.len());
            }
        }
    }
}
