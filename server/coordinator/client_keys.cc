#include "server/coordinator/client_keys.h"

#include <spdlog/spdlog.h>

#include "common/addressing/eras.h"
#include "common/addressing/features.h"

namespace lhrs {

Task<Status> create_key(const TermContext& term, pb::ClientKey key) {
  constexpr int kMostKeys = 1000;
  const pb::Volume& volume = term.map().volume();
  CO_TRY(check_feature(volume, Feature::kClientKeys));
  CO_TRY(check_label(key.name(), "key"));
  for (const pb::ClientKey& other : volume.keys()) {
    if (other.id() == key.id()) co_return co_await await_published(term);
    if (other.name() == key.name())
      co_return invalid("there is a key " + quote(key.name()) +
                        " already; revoke it, or choose another name");
    if (KeyClaim{other.id()}.has_client(key.id()))
      co_return invalid("the key's id is taken; try again");
  }
  if (volume.keys_size() >= kMostKeys)
    co_return invalid(fmt::format("a volume has {} keys at most; revoke some", kMostKeys));
  key.set_time(term.runtime.wall_time());
  co_await commit_rules(term, [&](pb::Volume& next) { *next.add_keys() = key; });
  spdlog::info("made the key {}", quote(key.name()));
  co_return co_await await_published(term);
}

Task<Status> revoke_key(const TermContext& term, uint64_t id) {
  co_await commit_rules(term, [id](pb::Volume& next) {
    const auto found = std::ranges::find(next.keys(), id, &pb::ClientKey::id);
    if (found == next.keys().end()) return;
    spdlog::info("revoking the key {}", quote(found->name()));
    next.mutable_keys()->erase(found);
  });
  co_return co_await await_published(term);
}

}  // namespace lhrs
