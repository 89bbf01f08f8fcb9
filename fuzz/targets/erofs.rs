#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(
    bytes,
    1024,
    b"\xe2\xe1\xf5\xe0"
));
