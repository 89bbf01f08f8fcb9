#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 30, b"lk.bin"));
