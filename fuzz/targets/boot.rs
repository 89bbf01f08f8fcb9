#![no_main]

// Boot images, vendor_boot images and signing headers: the seeds bring the magics.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b""));
