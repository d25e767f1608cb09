//! Turns the list of services into the types and functions that cover them all.

macro_rules! register {
    ($($name:ident: $service:ty,)*) => {
        /// All options, parsed. Each service has a field of its name.
        #[derive(Clone, Debug)]
        pub struct Options {
            $(pub $name: <$service as Service>::Options,)*
            pub settings: crate::engine::Settings,
            pub profile: Option<std::path::PathBuf>,
            pub state: Option<std::path::PathBuf>,
            pub fstype: Option<String>,
            pub on_event: Option<std::path::PathBuf>,
            pub io: crate::host::device::IoMethod,
            pub flags: rustix::mount::MountFlags,
            pub remount: bool,
            pub nofail: bool,
            /// Whether options that nobody knows are dropped, as with `mount -s`.
            pub sloppy: bool,
            /// For fsck: the state folder is kept current, but nothing in it is made or reset.
            pub is_check: bool,
            /// Whether the device was named in a way that fits a copy of it too.
            pub is_named_by_contents: bool,
            /// `_netdev` and `x-*`, which mount(8) keeps for other programs.
            pub remarks: Vec<std::ffi::OsString>,
            /// Those that were given and that `set` takes, for a remount to send to the daemon.
            pub changeable: Vec<String>,
            /// Every other option.
            pub file_system: Vec<std::ffi::OsString>,
        }

        impl Default for Options {
            fn default() -> Self {
                let (settings, profile, state, fstype, on_event, io) = Default::default();
                let (remount, nofail, sloppy, changeable, file_system) = Default::default();
                let (is_check, is_named_by_contents, remarks) = Default::default();
                Self {
                    $($name: Default::default(),)*
                    flags: rustix::mount::MountFlags::empty(),
                    settings, profile, state, fstype, on_event, io,
                    remount, nofail, sloppy, changeable, file_system,
                    is_check, is_named_by_contents, remarks,
                }
            }
        }

        #[derive(Default)]
        pub struct Prepared {
            $(pub $name: <$service as Service>::Prepared,)*
        }

        fn rows() -> impl Iterator<Item = Row> {
            [$(<$service>::options()),*].into_iter().flatten()
        }

        fn roles() -> impl Iterator<Item = Role> {
            [$(<$service>::helpers()),*].into_iter().flatten()
        }

        /// Returns warnings.
        pub fn validate(
            options: &Options,
            dir: &Path,
            is_export: bool,
        ) -> anyhow::Result<Vec<String>> {
            Ok([$(<$service>::validate(options, dir, is_export)?),*].concat())
        }

        pub fn refuse_newer(folder: &VolumeFolder) -> Result<(), NewerFormat> {
            $(<$service>::refuse_newer(folder)?;)*
            Ok(())
        }

        pub fn note_left_out(folder: &VolumeFolder) {
            $(<$service>::note_left_out(folder);)*
        }

        pub fn prepare(mut mount: Preparation) -> anyhow::Result<Prepared> {
            Ok(Prepared { $($name: <$service>::prepare(&mut mount)?,)* })
        }

        pub fn start(site: &Site, prepared: Prepared) -> io::Result<Vec<Box<dyn Service>>> {
            Ok(vec![$(Box::new(<$service>::start(site.clone(), prepared.$name)?)),*])
        }
    };
}

pub(super) use register;
