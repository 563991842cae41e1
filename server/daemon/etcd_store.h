#pragma once

#include "common/runtime/real/real_runtime.h"
#include "server/coordinator/state_store.h"
#include "server/daemon/etcd_tls.h"

namespace lhrs {

// For several coordinators. They hold an election for one key under `name`, and every save is
// conditional on that key, so a deposed leader can change nothing.
std::unique_ptr<StateStore> make_etcd_state_store(RealRuntime& runtime, const EtcdAccess& endpoints,
                                                  const std::string& name, Keyring keyring);

}  // namespace lhrs
