#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b"\x44\xdd\x55\xaa"));
