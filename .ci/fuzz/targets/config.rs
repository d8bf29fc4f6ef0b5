//! Any file gives an error of one line, or settings that read back as they are shown.
#![no_main]

use redis_set::config::{Config, Reader, SETTINGS};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    // `include` would open files outside the corpus.
    let letters: Vec<u8> = text.iter().copied().filter(u8::is_ascii_alphabetic).collect();
    if letters.windows(5).any(|word| word.eq_ignore_ascii_case(b"clude")) {
        return;
    }
    let mut reader = Reader::new(Config::default());
    if let Err(error) = reader.text("fuzz.conf", text) {
        return assert!(!error.to_string().contains('\n'));
    }
    let (config, mut copy) = (reader.finish(), Config::default());
    for setting in SETTINGS {
        (setting.set)(&mut copy, &(setting.get)(&config)).expect("a shown value is valid");
        assert_eq!((setting.get)(&copy), (setting.get)(&config));
    }
});
