#include "common/client/record_io.h"

namespace lhrs {

std::vector<pb::Seat> RecordIo::parity_seats(const Client& client, FileId file, BucketId bucket,
                                             Rank /*rank*/) const {
  const ClusterMap& map = client.locator().map();
  const pb::View* view = map.view(map.group_of(file, bucket));
  if (view == nullptr) return {};
  return {view->seats().begin() + view->group().size(), view->seats().end()};
}

}  // namespace lhrs
