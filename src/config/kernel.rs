//! The key that turns the kernel layer on.

use super::wrapper::{Profile, WrapperConfig};
use crate::host::kernel_layer::DenyLists;

keywords! {
    KernelLayer {
        Off = "off",
        /// It is used where it is loaded.
        Optional = "optional",
        /// Logins are refused without it.
        Required = "required",
    }
}

impl WrapperConfig {
    pub fn kernel_layer(&self) -> KernelLayer {
        self.kernel_layer.unwrap_or(KernelLayer::Off)
    }
}

impl Profile {
    pub fn deny_lists(self) -> DenyLists {
        if self == Self::Audit { DenyLists::Ignored } else { DenyLists::Enforced }
    }
}
