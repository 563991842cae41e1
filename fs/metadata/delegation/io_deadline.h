#pragma once

#include "fs/metadata/delegation/recaller.h"

namespace lhrs {

// The end of a call's I/O timeout. The wait for a holder that is dead has a limit of its own, so it
// moves while the mount waits for a recall.
class IoDeadline {
 public:
  IoDeadline(Client& client, const Recaller& recaller)
      : runtime_(client.runtime()),
        recaller_(recaller),
        plain_(runtime_.now() + client.io_timeout()),
        waited_before_(recaller.time_waited()) {}

  Time at() const {
    return plain_ + std::min<Duration>(recaller_.time_waited() - waited_before_, 5s);
  }
  bool has_passed() const { return runtime_.now() >= at(); }

 private:
  Runtime& runtime_;
  const Recaller& recaller_;
  Time plain_;
  Duration waited_before_;
};

}  // namespace lhrs
