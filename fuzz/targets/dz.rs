#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b"\x32\x96\x18\x74"));
