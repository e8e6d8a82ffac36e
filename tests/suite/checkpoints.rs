use burn::optim::LBFGSConfig;
use burn::tensor::Bytes;

use crate::common::*;

fn train(optimizer: &mut ConjugateGradient, model: Net, steps: usize) -> Net {
    (0..steps).fold(model, |model, _| optimizer.step(1.0, model, Net::objective).0)
}

#[test]
fn every_method_resumes_bit_for_bit() {
    for setup in Setup::all() {
        for method in METHODS {
            for kernels in [Kernels::Host, Kernels::Tensor] {
                let config = defaults()
                    .with_method(method)
                    .with_kernels(kernels)
                    .with_max_iter(3)
                    .with_history_size(4)
                    .with_restarts([Restart::Orthogonality(0.2), Restart::Distance(1.0)]);
                let mut optimizer = config.init();
                let model = train(&mut optimizer, Net::new(&setup), 2);
                let mut resumed = config.init().load_record(optimizer.to_record());
                let expected = train(&mut optimizer, model.clone(), 1).numbers();
                assert_eq!(train(&mut resumed, model.clone(), 1).numbers(), expected, "{method:?}");
                assert!(
                    method == Method::SteepestDescent
                        || train(&mut config.init(), model, 1).numbers() != expected
                );
            }
        }
    }
}

#[test]
fn a_new_process_resumes_bit_for_bit() {
    let (setup, config) = (Setup::double(), defaults().with_max_iter(5));
    if let Some(folder) = std::env::var_os("RESUME_FROM").map(std::path::PathBuf::from) {
        let model = Net::new(&setup).load_file(folder.join("model"));
        let model = train(&mut config.init().load(folder.join("optimizer")).unwrap(), model, 3);
        return std::fs::write(folder.join("result"), format!("{:?}", model.numbers())).unwrap();
    }
    let (folder, mut optimizer) = (tempfile::tempdir().unwrap(), config.init());
    let model = train(&mut optimizer, Net::new(&setup), 3);
    model.clone().save_file(folder.path().join("model")).unwrap();
    optimizer.save(folder.path().join("optimizer")).unwrap();
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "checkpoints::a_new_process_resumes_bit_for_bit"])
        .env("RESUME_FROM", folder.path())
        .output()
        .unwrap();
    assert!(child.status.success(), "{child:?}");
    assert_eq!(
        std::fs::read_to_string(folder.path().join("result")).unwrap(),
        format!("{:?}", train(&mut optimizer, model, 3).numbers())
    );
}

#[test]
fn damage_is_refused_or_harmless() {
    let (config, setup) = (defaults().with_max_iter(3), Setup::double());
    let mut optimizer = config.init();
    optimizer.step(1.0, setup.point(&[-1.2, 1.0]), closure(rosenbrock));
    let bytes = optimizer.into_bytes().unwrap().to_vec();
    for at in 0..bytes.len() {
        assert!(config.init().from_bytes(Bytes::from_bytes_vec(bytes[..at].to_vec())).is_err());
        for flip in [0x01, 0x80] {
            let mut damaged = bytes.clone();
            damaged[at] ^= flip;
            // Padding, and names that nothing reads, may change freely.
            if let Ok(loaded) = config.init().from_bytes(Bytes::from_bytes_vec(damaged)) {
                assert!(loaded.into_bytes().unwrap().to_vec() == bytes, "byte {at}");
            }
        }
    }
}

#[test]
fn a_foreign_record_is_refused() {
    let mut lbfgs = LBFGSConfig::new().init();
    let (model, _) = lbfgs.step(0.01, Setup::double().point(&[-1.2, 1.0]), closure(rosenbrock));
    assert!(
        defaults()
            .init()
            .try_load_record(lbfgs.to_record())
            .unwrap_err()
            .to_string()
            .contains("not a burn-ncg checkpoint")
    );
    assert!(defaults().init().from_bytes(model.into_record().into_bytes().unwrap()).is_err());
    assert_eq!(
        defaults().init().load_record(lbfgs.to_record()).report().unwrap().stop,
        Stop::Error
    );
}

#[cfg(unix)]
#[test]
fn a_save_never_writes_into_the_previous_file() {
    let (folder, mut optimizer) = (tempfile::tempdir().unwrap(), defaults().init());
    let (path, link) = (folder.path().join("state.bpk"), folder.path().join("link"));
    optimizer.save(&path).unwrap();
    let before = std::fs::read(&path).unwrap();
    std::fs::hard_link(&path, &link).unwrap();
    optimizer.step(1.0, Setup::double().point(&[-1.2, 1.0]), closure(rosenbrock));
    optimizer.save(&path).unwrap();
    assert!(std::fs::read(&link).unwrap() == before && std::fs::read(&path).unwrap() != before);
}

#[cfg(unix)]
#[test]
fn a_save_follows_links_and_writes_pipes_in_place() {
    use burn::config::Config;
    use std::os::unix::fs::{FileTypeExt, symlink};

    let saves: [fn(&std::path::Path) -> bool; 2] =
        [|path| defaults().save(path).is_ok(), |path| defaults().init().save(path).is_ok()];
    for save in saves {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        assert!(save(&path("plain.x")));
        let expected = std::fs::read(path("plain.x")).unwrap();

        // First the chain ends nowhere, then at a file.
        symlink("middle", path("link.x")).unwrap();
        symlink("target", path("middle")).unwrap();
        for _ in 0..2 {
            assert!(save(&path("link.x")) && path("link.x").is_symlink());
            assert_eq!(std::fs::read(path("target")).unwrap(), expected);
            std::fs::write(path("target"), "stale").unwrap();
        }
        symlink("loop.x", path("loop.x")).unwrap();
        assert!(!save(&path("loop.x")) && path("loop.x").is_symlink());

        let pipe = path("pipe");
        assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        let reader = std::thread::spawn(move || std::fs::read(pipe).unwrap());
        assert!(save(&path("pipe")));
        assert!(std::fs::metadata(path("pipe")).unwrap().file_type().is_fifo());
        assert_eq!(reader.join().unwrap(), expected);
    }
}

/// Each fixture holds five iterations on Rosenbrock's function from (−1.2, 1), beside its model.
#[test]
fn version_1_checkpoints_open_whole() {
    for (name, method) in
        [("learned", Method::LearnedBealePowell), ("beale-powell", Method::BealePowell)]
    {
        let config = defaults().with_method(method).with_max_iter(5);
        let model =
            Setup::double().point(&[0.0, 0.0]).load_file(fixture(&format!("{name}-model.bpk")));
        let mut first_iteration = None;
        let mut objective = closure(rosenbrock).watch(|progress, _: &Point| {
            first_iteration.get_or_insert(progress.iteration);
            std::ops::ControlFlow::Continue(())
        });
        let (model, report) = config
            .init()
            .load(fixture(&format!("{name}-v1.bpk")))
            .unwrap()
            .minimize_with(model, &mut objective);
        drop(objective);
        assert_eq!((first_iteration, report.restarts.changed), (Some(6), 0));
        assert_close(&numbers(model.val()), &[1.0, 1.0], 1e-8);
    }
}
